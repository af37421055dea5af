"""The terms of the mean as they are estimated: a level, a cycle and a regression on predictors."""
