"""Answers from one kriging system: for fields that come all at once, or chunk by chunk."""

import threading
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._recent import Recent
from .._small_scale import zonal_obstacle
from .._types import Floats
from . import censored, series
from .evidence import Evidence, Forecast
from .kriging import Conditioner
from .predictive import Gaussian, JoinedPredictive, Predictive
from .simulation import Simulator
from .system import KrigingSystem


class Workspace:
    """It holds one posterior draw's factor at a time; or, if `lasting`, all that it has made."""

    def __init__(self, system: KrigingSystem, lasting: bool = False) -> None:
        self.system, self._kept = system, Recent[_Kept](2) if lasting else None

    def forecast(self, evidence: Evidence) -> Forecast:
        if (timing := evidence.timing) is not None:
            return evidence.forecast(series.predictive(self.system, evidence.several, timing))
        if evidence.imputed is not None:
            return evidence.forecast(censored.predictive(self.system, evidence.imputed))
        return evidence.forecast(self._predictive(evidence.values))

    def _predictive(self, values: Floats) -> Predictive:
        if self._kept is None:
            return self.system.predictive(values)
        parts = self.system.by_replicate(values)
        return JoinedPredictive.of(
            [(rows, self._of(x).predictive(values[rows])) for rows, x in parts]
        )

    def draw(
        self, evidence: Evidence, draws: int, latent: bool, rngs: list[np.random.Generator]
    ) -> Floats:
        """(draws, N, m), in the field's own units."""
        if (timing := evidence.timing) is not None:
            fields = series.draw_series(self.system, evidence.several, timing, draws, latent, rngs)
            return evidence.to_field(fields)
        drawn, parts = [], self.system.by_replicate(evidence.values)
        values = evidence.values if evidence.imputed is None else _shuffled(evidence.imputed, rngs)
        for rows, system in parts:
            simulator = Simulator(system) if self._kept is None else self._of(system)
            own = [rngs[row] for row in rows]
            drawn.append(simulator.draw(values[..., rows, :], draws, latent, own))
        if len(parts) == 1:
            return evidence.to_field(drawn[0])
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        return evidence.to_field(np.hstack(drawn)[:, order])

    def _of(self, system: KrigingSystem) -> "_Kept":
        assert self._kept is not None
        return self._kept.get(system, lambda: _Kept(system))


def _shuffled(imputed: Floats, rngs: list[np.random.Generator]) -> Floats:
    """Each field's draws in an order of its own, since fields with equal values have equal ones."""
    return np.stack([rng.permutation(imputed[:, row]) for row, rng in enumerate(rngs)], axis=1)


class _Kept:
    """Every draw's factors and variances, so that a later chunk costs only its solves."""

    def __init__(self, system: KrigingSystem) -> None:
        self.system = system
        self._kept, self._variances = Recent[list[Conditioner]](2), Recent[dict[int, Floats]](2)
        self._simulator = Simulator(system, keep=True)
        self._never_seen = np.ones(len(system.sites), bool)
        self._lock = threading.Lock()

    def predictive(self, values: Floats) -> Predictive:
        return Predictive(self._gaussians(values), len(self.system.components))

    def draw(
        self, values: Floats, draws: int, latent: bool, rngs: list[np.random.Generator]
    ) -> Floats:
        conditioners = self._conditioners(values.reshape(-1, values.shape[-1]))
        return self._simulator.draw(values, draws, latent, rngs, conditioners)

    def _conditioners(self, values: Floats) -> list[Conditioner]:
        """They leave out only the places at which no chunk so far has had data.

        That settles on the fixed mask within a few chunks, and all other gaps share its factors.
        """
        missing = np.isnan(values)
        with self._lock:
            self._never_seen &= missing.all(axis=0)
            key = (self._never_seen.tobytes(), zonal_obstacle(missing, False, False))
            missing = np.vstack([missing, self._never_seen])
            return self._kept.get(key, lambda: list(self.system.conditioners(missing)))

    def _gaussians(self, values: Floats) -> Iterator[Gaussian]:
        missing = np.isnan(values)
        alike = (missing == missing[0]).all()
        known = self._variances.get(missing[0].tobytes(), dict) if alike else {}
        for position, conditioner in enumerate(self._conditioners(values)):
            component = self.system.components[position]
            found = self.system.predict(component, conditioner, values, position not in known)
            yield replace(found, latent=known.setdefault(position, found.latent))
