"""Exact, fast Gaussian models of large nonstationary spatial fields, for PyMC."""
