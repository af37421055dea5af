"""The mode of a posterior, the Laplace approximation about it, and NUTS started from that."""
