"""All the unknowns in one vector, the matrix A that takes them to the values, and one pattern."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ... import _memory
from ..._aliases import Matrix
from ..._small_scale.cholesky.dissection import DissectionSolver
from ..._small_scale.markov.gram import Products
from ..._types import Floats, Ints
from .nodes import Nodes
from .priors import Coefficients, Prior, Repeated

_REMEDY = (
    "Take fewer fields or places, or fewer neighbours, as with engine=fs.Vecchia(8). A mean "
    "without a map, or a model without `time`, needs far less."
)


@dataclass(frozen=True, eq=False)
class Shared:
    """Unknowns that all the fields have in common: maps of the mean, or its slopes."""

    prior: Prior
    design: Matrix
    """(values, size)."""
    xyz: Floats | None = None
    """Where each lies, if anywhere. Those that lie nowhere must come last."""


class Unknowns:
    """The nodes, then each field's coefficients, and then what is `shared`.

    `basis` has a row for each value, and `fields` says which field that is of.
    """

    def __init__(
        self,
        nodes: Nodes,
        fields: Ints,
        basis: Matrix,
        mixing: Floats | None,
        shared: Sequence[Shared] = (),
    ) -> None:
        self.nodes, self.fields, self.rank, self.shared = nodes, fields, basis.shape[1], shared
        count, copies = len(fields), len(nodes.lags)
        self.priors = [nodes.prior]
        rows = np.ones(count), nodes.of_value, np.arange(count + 1)
        parts = [sparse.csr_array(rows, (count, nodes.prior.size))]
        if self.rank:
            self.priors.append(Repeated(Coefficients(self.rank, mixing), nodes.lags))
            own = sparse.csr_array(basis)
            columns = own.indices + self.rank * np.repeat(fields, np.diff(own.indptr))
            parts.append(
                sparse.csr_array((own.data, columns, own.indptr), (count, copies * self.rank))
            )
        self.priors += [x.prior for x in shared]
        self._design = sparse.hstack([*parts, *(sparse.csr_array(x.design) for x in shared)], "csr")
        self._design.sort_indices()
        self.starts = np.cumsum([0, *(prior.size for prior in self.priors)])
        self.size = int(self.starts[-1])
        owned = np.append(nodes.field, np.repeat(np.arange(copies), self.rank))
        self.owners = np.append(owned, np.zeros(self.size - len(owned), int))
        """The field of each unknown. What is shared counts with the first."""
        self._further: Iterable[tuple[Ints, Ints]] = ()

    def design(self, scale: Floats) -> sparse.csr_array:
        """A, with this factor on the small scale of each value."""
        design = self._design.copy()
        design.data[design.indptr[:-1]] = scale
        return design

    def coefficients(self, field: int) -> Ints:
        return self.starts[1] + self.rank * field + np.arange(self.rank)

    def also_relate(self, pairs: Iterable[tuple[Ints, Ints]]) -> None:
        """Have `pattern` hold these entries too, so that their covariances can be found."""
        self._further = pairs

    @cached_property
    def pattern(self) -> "Pattern":
        each = zip(self.starts, self.priors, strict=False)
        pairs = [(start + prior.pairs[0], start + prior.pairs[1]) for start, prior in each]
        last = sum(x.prior.size for x in self.shared if x.xyz is None)
        return Pattern(self._design, pairs, self._further, self._located(), last)

    def _located(self) -> Floats:
        """Four coordinates for each unknown, which only guide the order of the factor.

        Maps lie before the first field, so that a cut between fields can find them all.
        """
        nodes, centre = self.nodes, self.nodes.xyz.mean(axis=0)
        found = np.column_stack([np.tile(centre, (self.size, 1)), nodes.stride * self.owners])
        found[: len(nodes.xyz), :3] = nodes.xyz
        for shared, stop in zip(reversed(self.shared), reversed(self.starts), strict=False):
            if shared.xyz is not None:
                found[stop - len(shared.xyz) : stop, :3] = shared.xyz
                found[stop - len(shared.xyz) : stop, 3] = -nodes.stride / 2
        return found


class Pattern:
    """The lower triangle of P + A' W A, with the layout of its factor."""

    def __init__(
        self,
        design: sparse.csr_array,
        priors: list[tuple[Ints, Ints]],
        further: Iterable[tuple[Ints, Ints]],
        located: Floats,
        last: int,
    ) -> None:
        self.size, self.products = design.shape[1], Products(design)
        what = f"The precision of {self.size:,} latent unknowns"
        keys = [self._key(*pairs) for pairs in (self.products.pairs, *priors, *further)]
        _memory.require(100.0 * sum(map(len, keys)), what, _REMEDY)
        every = np.sort(np.concatenate(keys))
        self._keys = every[np.diff(every, prepend=-1) > 0]
        self.of_priors = [np.searchsorted(self._keys, x) for x in keys[1 : 1 + len(priors)]]
        self.columns, self.rows = (x.astype(np.int32) for x in np.divmod(self._keys, self.size))
        self._indptr = np.searchsorted(self.columns, np.arange(self.size + 1)).astype(np.int64)
        self.products.widen(self._indptr, self.rows)
        self.solver = DissectionSolver(self._indptr, self.rows, located, last)
        _memory.require(24.0 * self.solver.size, what, _REMEDY)

    def _key(self, rows: Ints, columns: Ints) -> Ints:
        return np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns)

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        return np.searchsorted(self._keys, self._key(rows, columns))

    def assemble(self, each: Iterable[Floats]) -> Floats:
        """P, from the entries of each prior."""
        listed = zip(self.of_priors, each, strict=True)
        return np.sum([np.bincount(at, x, len(self._keys)) for at, x in listed], axis=0)

    def half(self, entries: Floats) -> sparse.csc_array:
        """The L for which L + L' is the symmetric matrix that has these entries."""
        halved = entries.copy()
        halved[self._indptr[:-1]] /= 2
        return sparse.csc_array((halved, self.rows, self._indptr), (self.size, self.size))
