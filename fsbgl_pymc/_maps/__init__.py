"""Quantities that have a value at any place: means, covariates and scales."""
