"""Exact engines, for a covariance with a compact support."""
