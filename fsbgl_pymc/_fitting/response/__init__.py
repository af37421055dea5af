"""Fits whose latent field is integrated out by Laplace's approximation: any family, and surveys."""
