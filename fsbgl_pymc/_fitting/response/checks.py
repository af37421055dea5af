"""What can make a fit under a family mislead: separation, and a poor approximation."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._algebra.laplace import Approximation, Data
from ..._types import Floats

URGENT = ("Perfect separation", "Laplace's approximation of the latent field")
"""How the notes begin that `fit` also raises as warnings."""
_STEPS = 30
_MOST_BIAS = 0.75
"""In posterior sds. Shifted by so much, a 90% interval holds about 80% of the posterior."""


def separation(data: Data, columns: Floats, names: Sequence[str]) -> Iterator[str]:
    """The regression alone has a maximum, unless Newton's steps go on for ever."""
    response, eta = data.response, data.mean * np.ones(len(columns))
    if not response.counts or not columns.size:
        return
    for _ in range(_STEPS):
        slopes = response.slopes(data.values, eta)
        gram = columns.T * slopes.weight @ columns
        step = np.linalg.lstsq(gram, columns.T @ slopes.first, rcond=1e-14)[0]
        if (length := np.abs(columns @ step).max()) < 1e-3:
            return
        eta = eta + columns @ step / (max(length / 3, 1) if response.link == "log" else 1)
        if response.link == "logit" and (np.abs(data.values - response.mean(eta)) < 1e-6).all():
            break
    outcome = (
        "the failures from the successes"
        if response.link == "logit"
        else "some zeros from the rest"
    )
    culprit = names[1 + int(np.abs(step[1:]).argmax())] if len(names) > 1 else names[0]
    yield (
        f"Perfect separation: {culprit} tells {outcome} without error, so the data put no bound on "
        "its slope. Only a wide prior keeps that finite, and neither it nor the predictions' "
        "uncertainty can be trusted. Drop or coarsen that covariate."
    )


def bias(
    found: Approximation, beside: Floats, root: Floats, names: Sequence[str]
) -> tuple[float, str]:
    """The largest error that Laplace's approximation makes in a parameter, in sds, and its name.

    `beside` has the likelihood's `next_order` one step along each column of the posterior's `root`.
    """
    shifts = root @ (beside - found.next_order()) / np.linalg.norm(root, axis=1)
    worst = int(np.abs(np.nan_to_num(shifts, nan=np.inf)).argmax())
    return float(shifts[worst]), names[worst]


def bias_warning(shift: float, name: str, family: str) -> Iterator[str]:
    if abs(shift) <= _MOST_BIAS:
        return
    cause = "Each value says little, as one trial or a small count does."
    if family == "student_t":
        cause = "The noise is small beside the field, or its tails are very heavy."
    yield (
        f"Laplace's approximation of the latent field is poor here: it puts {name} too "
        f"{'low' if shift > 0 else 'high'}, by about {abs(shift):.1f} posterior sds. {cause} "
        "Predictions suffer far less. If the parameters matter, sample the field itself, with "
        "FullScale.prior."
    )
