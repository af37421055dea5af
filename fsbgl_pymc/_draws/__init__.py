"""Check draws against observations, by the indices that impact studies use."""

from .table import check_draws

__all__ = ["check_draws"]
