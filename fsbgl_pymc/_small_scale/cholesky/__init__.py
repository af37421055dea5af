"""Sparse Cholesky factors and selected inverses, shared by every small scale."""
