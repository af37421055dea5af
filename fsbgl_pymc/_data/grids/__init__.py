"""Spatial coordinates: which variables hold them, and the points that they stand for."""
