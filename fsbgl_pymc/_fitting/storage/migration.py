"""Fits that were saved in formats 1 and 2, as today's model holds them."""

from dataclasses import replace

from ..._threads import single_blas_thread
from ..local import learn_local_covariance
from ..mean_roughness import Smoothing
from ..record import FitResult
from ..scale import LearnedScale
from .archive import Node


@single_blas_thread()
def migrated(record: FitResult, manifest: Node) -> FitResult:
    """Those formats corrected predictions by a rehearsal on the training fields.

    A fit that also has a learned covariance has that learned again, since today's takes over what
    the rehearsal added to it. One that has none keeps its rehearsal. A series keeps the
    covariance that was saved, which alone filled its gaps.
    """
    record = _with_values_of_figures(record)
    corrected = manifest.get("correction") != "none" and isinstance(record.scale, LearnedScale)
    if not corrected or record.clock is not None or record.errors is not None:
        return record
    if record.local is not None:
        record = learn_local_covariance(record, None, lambda *_: None)
    return replace(record, rehearsed=record.local is None)


def _with_values_of_figures(record: FitResult) -> FitResult:
    """Some fitted values were kept among the figures."""
    figures, local, level, smoothing = dict(record.figures), record.local, record.mean_model, None
    if "error_neighbours" in figures:
        smoothing = Smoothing(int(figures.pop("error_neighbours")), figures.pop("error_shrinkage"))
    return replace(
        record,
        volatility=figures.pop("volatility", 0.0),
        local=local and replace(local, volatility=figures.pop("local_volatility")),
        mean_model=level and _with_values_of_figures(level),
        smoothing=smoothing,
        figures=figures,
    )
