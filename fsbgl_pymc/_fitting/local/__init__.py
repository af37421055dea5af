"""Local covariance: what the replicates show of coasts, mountains and teleconnections."""

from .learning import learn_local_covariance
from .systems import localised

__all__ = ["learn_local_covariance", "localised"]
