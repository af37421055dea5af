"""Draws of a series' gaps under a learned covariance, from which it is learned again."""

import numpy as np

from ..._algebra import CovarianceParameters, Precision, System
from ..._small_scale import Choice, Kernel
from ..._small_scale.markov.engine import VecchiaEngine
from ..._small_scale.markov.learned import LearnedGraph
from ..._types import Floats
from ..series import FilledSeries


def redrawn(
    series: FilledSeries, graph: LearnedGraph, kernel: Kernel, points: Floats, scale: Floats
) -> FilledSeries:
    """The graph has the covariance of the fields over their `scale`, and not the innovations'."""
    used, scale = np.flatnonzero(series.seen), scale / series.spread
    engine = VecchiaEngine(graph, points[used], graph.row[used], np.empty((0, 1), np.int32))
    system = System(Choice(engine, "learned"), used, np.empty((len(used), 0)), None)
    terms = CovarianceParameters(kernel, np.array(0.0), np.array(1.0), scale[used])
    normals = series.rng.standard_normal((len(graph), series.drawn[0].size))
    noise = graph.regressions().root(normals)[graph.row[used]] * scale[used, None]
    gaps = series.gaps(Precision(system, terms), used)
    return series.filled(gaps, used, noise.reshape(-1, *series.drawn.shape[1:]))
