"""Quantities that have a value at any place: covariates, terrain, cells and transforms."""
