"""Several variables in one model: each is fitted alone first, and then their process together."""

from .linking import Margin, fit_jointly
from .summary import describe_links, links_by_scale

__all__ = ["Margin", "describe_links", "fit_jointly", "links_by_scale"]
