"""Kriging under the learned covariance, in place of the parametric one."""

from dataclasses import replace

import numpy as np

from ..._algebra import Model
from ..._data import Places
from ..._maps.surface import match
from ..._prediction import KrigingSystem
from ..._small_scale.markov.learned import LearnedField, LocalCovariance


def localised(
    system: KrigingSystem, model: Model, training: Places, local: LocalCovariance
) -> KrigingSystem | None:
    """None unless what is given lies at training places, or averages over them."""
    sites, component = system.sites, system.middle
    at = match(sites.geometry, training.points, system.targets)
    given = at
    if sites.averaging is None:
        given = match(sites.geometry, training.points, sites.points) if len(sites) else at[:0]
        noise = np.where(at >= 0, local.noise[local.graph.row[at]], component.target.nugget)
        component = replace(component, target=replace(component.target, nugget=noise))
    if (given < 0).any() or len(np.unique(given)) < len(given):
        return None
    field = LearnedField(
        local,
        training.points,
        None if system.basis is None else system.basis.reduced,
        model.at(training).filled().sd * np.ones(len(training)),
        component.target.filled().sd * np.ones(len(at)),
    )
    component = replace(component, precision=np.array(1.0))
    learned = np.flatnonzero(local.learned[local.graph.row[given]])
    complete = sites.averaging is None and len(learned) == local.learned.sum()
    return replace(
        system,
        basis=None,
        small_scale=field,
        components=(component,),
        parametric=system,
        learned_sites=learned if complete else None,
    )
