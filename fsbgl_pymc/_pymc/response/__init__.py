"""Observed fields of any family in a PyMC model, with the latent field integrated out."""
