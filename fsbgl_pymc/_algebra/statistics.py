"""Summaries of the data under one covariance, which the later stages work from."""

from dataclasses import replace

import numpy as np

from .._types import Floats, Ints
from .likelihood import Likelihood
from .system import CovarianceParameters


def project(
    likelihood: Likelihood, terms: CovarianceParameters, values: Floats
) -> tuple[Floats, Ints, Floats, Floats]:
    """What the basis coefficients see of the data, under D alone.

    Returns H' D^-1 H for each pattern of gaps, and for each replicate its pattern, H' D^-1 y
    and its log density.
    """
    system = likelihood.system
    basis = system.scaled_basis(terms.scale)
    dense, rows = basis if isinstance(basis, np.ndarray) else basis.toarray(), basis.shape[0]
    grams: list[Floats] = []
    pattern, cross = np.empty(len(values), np.int64), np.empty((len(values), system.rank))
    density, alone = likelihood.constant(terms.scale), replace(terms, precision=np.array(1.0))
    for batch in system.without_basis().condition(alone, values, likelihood.batches):
        gram = basis.T @ batch.woodbury.factor.solve(dense)
        at_gaps = basis.T @ batch.gap_columns[:rows]
        for group in batch.groups:
            lost = group.correction(at_gaps)
            pattern[batch.rows[group.members]] = len(grams)
            grams.append((gram + gram.T) / 2 - lost @ lost.T)
        cross[batch.rows] = (basis.T @ batch.solved[:rows]).T
        density[batch.rows] -= batch.deviance / 2
    return np.array(grams), pattern, cross, density


def leave_one_out(likelihood: Likelihood, terms: CovarianceParameters, values: Floats) -> Floats:
    """Each value's error when predicted from the rest of its field, over the predicted sd."""
    errors, sds = leave_one_out_errors(likelihood, terms, values)
    return errors / sds


def leave_one_out_errors(
    likelihood: Likelihood, terms: CovarianceParameters, values: Floats
) -> tuple[Floats, Floats]:
    """With P = C^-1, the errors (P y)_i / P_ii and their sds P_ii^(-1/2), each of them (N, n)."""
    system, (errors, sds) = likelihood.system, np.full((2, *values.shape), np.nan)
    for batch in system.condition(terms, values, likelihood.batches):
        update, solved, at_gaps = map(
            system.engine.restore, (batch.woodbury.update, batch.solved, batch.gap_columns)
        )
        diagonal = batch.woodbury.factor.inverse_diagonal() - (update**2).sum(axis=1)
        for group in batch.groups:
            rows = batch.rows[group.members]
            own = diagonal - (group.correction(at_gaps) ** 2).sum(axis=1)
            own = np.where(likelihood.missing[rows[0]] | (own <= 0), np.nan, own)
            errors[rows], sds[rows] = solved[:, group.members].T / own, own**-0.5
    scale = 1.0 if terms.scale is None else terms.scale
    return errors * scale, sds * scale


def generalised_least_squares(
    likelihood: Likelihood, terms: CovarianceParameters, values: Floats, covariates: Floats
) -> tuple[Floats, Floats]:
    """The b in a mean, covariates @ b, that all replicates share; and its covariance."""
    system = likelihood.system
    scaled = covariates if terms.scale is None else covariates / terms.scale[:, None]
    design = system.engine.transform(scaled)
    information, score = np.zeros((design.shape[1],) * 2), np.zeros(design.shape[1])
    for batch in system.condition(terms, values, likelihood.batches):
        information += len(batch.rows) * design.T @ batch.woodbury.solve(design)
        for group in batch.groups:
            lost = group.correction(design.T @ batch.gap_columns)
            information -= len(group.members) * lost @ lost.T
        score += design.T @ batch.solved.sum(axis=1)
    covariance = np.linalg.inv(information)
    return covariance @ score, (covariance + covariance.T) / 2
