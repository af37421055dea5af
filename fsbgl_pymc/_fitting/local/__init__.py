"""Local covariance: what the replicates show of coasts, mountains and teleconnections."""

from .learning import learn_local_covariance

__all__ = ["learn_local_covariance"]
