"""A solver for scattered locations and a narrow support, on CHOLMOD through scikit-sparse.

CHOLMOD chooses the order and computes the factor. scikit-sparse shows neither its size ahead of
time nor its supernodes, so `symbolic` finds those, and `supernodal` works on a copy in blocks.
"""

import ctypes
import os
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csc_matrix

from ..._threads import single_blas_thread
from ..._types import Floats, Ints, NotPositiveDefinite
from .branches import Branches
from .supernodal import SupernodalCholesky, to_blocks
from .symbolic import count_flops, find_supernodes, reorder

# CHOLMOD pads its factor differently, so leave a wide margin below the limit of 32-bit indices.
_LARGE = 2**29
_FAST_BLAS = (
    "openblas_get_config",
    "MKL_Get_Version",
    "bli_info_get_version_str",
    "flexiblas_get_version",
    "ATL_buildinfo",
    "armplversion",
    "nvpl_blas_get_version",
)
_REMEDY = (
    "Install the extra `cholmod` with `pip install 'fsbgl-pymc[cholmod]'`. On Debian or Ubuntu, "
    "first run `apt-get install libsuitesparse-dev libopenblas0-pthread`."
)
_NOT_DEFINITE = "The covariance matrix is not positive definite."


class _Workspace:
    """CHOLMOD's analysis of one pattern, under the interface of scikit-sparse 0.4 or of 0.5.

    In 0.4, a factor that the cycle collector frees makes CHOLMOD write into the interpreter's
    memory. So no cycle ever owns one: a finaliser holds it for as long as this object lives, and
    it is never a local variable, which a traceback could keep.
    """

    def __init__(self, matrix: csc_matrix, mode: str, order: str) -> None:
        cholmod, long = _cholmod(), matrix.indices.itemsize == 8
        self._renamed, self._held = hasattr(cholmod, "CholeskyFactor"), list[Any]()
        weakref.finalize(self, self._held.clear)
        if self._renamed:
            _silence()
            self._held.append(
                cholmod.CholeskyFactor(matrix, supernodal_mode=mode, order=order, lower=True)
            )
        else:
            self._held.append(cholmod.analyze(matrix, mode, order, use_long=long))

    def order(self) -> Ints:
        return np.array(self._held[0].get_perm() if self._renamed else self._held[0].P(), np.int64)

    def lower(self, matrix: csc_matrix) -> csc_matrix | csc_array:
        """The Cholesky factor of a matrix with this pattern."""
        if not self._renamed:
            self._held[0].cholesky_inplace(matrix)
            return self._held[0].L()
        factor = self._held[0].copy()  # 0.5 leaves it simplicial, and so slow to use again
        factor.factorize(matrix)
        return factor.get_factor()


def unavailable() -> str | None:
    """Why CHOLMOD cannot be used and what to do about it, or None if it can."""
    try:
        _cholmod()
    except (ImportError, ValueError) as error:  # A build for another NumPy raises ValueError.
        return f"The CHOLMOD engine could not import scikit-sparse ({error}). {_REMEDY}"
    return None


def slow_blas() -> bool:
    """Whether CHOLMOD is linked to the reference BLAS. False if that cannot be told.

    The library that gives CHOLMOD its matrix product is searched for the marks of tuned ones.
    """
    path = None if unavailable() else _blas_path()
    if path is None or "Accelerate" in path:
        return False
    library = ctypes.CDLL(path)
    tuned = any(hasattr(library, name) for name in _FAST_BLAS)
    return not tuned and "blis" not in os.path.realpath(path)  # Debian's BLIS hides its names.


class CholmodSolver:
    """The fill-reducing order and the layout of the factor for one pattern."""

    def __init__(self, indptr: Ints, indices: Ints) -> None:
        if reason := unavailable():
            raise ImportError(reason)
        self._pattern = reorder(indptr, indices, _fill_reducing_order(indptr, indices))
        self._nodes = find_supernodes(self._pattern.indptr, self._pattern.indices)
        self._branches = Branches(self._nodes)
        self.flops = count_flops(self._nodes)
        self.size = int(self._nodes.value_start[-1])
        self._long = self.size > _LARGE
        # CHOLMOD's factors, kept to be overwritten. A thread takes one for itself, so there is
        # no lock for a forked child to inherit.
        self._idle: list[_Workspace] = []

    @single_blas_thread()
    def factor(self, entries: Floats) -> SupernodalCholesky:
        """Factor a matrix, or raise NotPositiveDefinite. Threads may call this at once."""
        pattern = self._pattern
        if entries.shape != pattern.source.shape:
            raise ValueError(f"Expected entries of shape {pattern.source.shape}: {entries.shape}.")
        if not np.isfinite(entries).all():
            raise NotPositiveDefinite("The covariance matrix has entries that are not finite.")
        matrix = _matrix(pattern.indptr, pattern.indices, entries[pattern.source], self._long)
        lower = self._lower(matrix)
        diagonal = lower.data[lower.indptr[:-1]]
        if not (diagonal > 0).all():  # Some LAPACKs let through a NaN that came of overflow.
            raise NotPositiveDefinite(_NOT_DEFINITE)
        values = to_blocks(self._nodes, lower.indptr, lower.indices, lower.data)
        logdet = 2 * float(np.log(diagonal).sum())
        return SupernodalCholesky(pattern, self._nodes, self._branches, values, logdet)

    def _lower(self, matrix: csc_matrix) -> csc_matrix | csc_array:
        """Factor in a workspace that no other thread has, and translate CHOLMOD's errors."""
        cholmod = _cholmod()
        try:
            workspace = self._idle.pop()
        except IndexError:
            # The simplicial mode computes LDL', which accepts indefinite matrices.
            workspace = _Workspace(matrix, "supernodal", "natural")
        try:
            with _without_openmp():
                lower = workspace.lower(matrix)
        except cholmod.CholmodNotPositiveDefiniteError:
            self._idle.append(workspace)
            raise NotPositiveDefinite(_NOT_DEFINITE) from None
        except cholmod.CholmodOutOfMemoryError as error:
            raise MemoryError(
                f"A factor of {self.size:,} numbers does not fit in memory. Lower the support."
            ) from error
        self._idle.append(workspace)
        return lower


def _cholmod() -> ModuleType:
    return import_module("sksparse.cholmod")


def _matrix(indptr: Ints, indices: Ints, entries: Floats, long: bool) -> csc_matrix:
    """A matrix with indices of the given width, which SciPy's constructor would choose itself."""
    n, kind = len(indptr) - 1, np.int64 if long else np.int32
    matrix = csc_matrix((n, n))
    matrix.indptr, matrix.indices = np.asarray(indptr, kind), np.asarray(indices, kind)
    matrix.data = np.asarray(entries, np.float64)
    return matrix


def _fill_reducing_order(indptr: Ints, indices: Ints) -> Ints:
    """Nested dissection, or minimum degree where CHOLMOD was built without it."""
    matrix = _matrix(indptr.copy(), indices.astype(np.int64), np.ones(len(indices)), long=True)
    try:
        return _Workspace(matrix, "simplicial", "nesdis").order()
    except _cholmod().CholmodError:
        return _Workspace(matrix, "simplicial", "amd").order()


@cache
def _linked() -> ctypes.CDLL:
    """A handle through which to find the functions of the libraries that CHOLMOD is linked to."""
    return ctypes.CDLL(_cholmod().__file__)


def _silence() -> None:
    """Stop SuiteSparse's printing. Under 0.5 it would write a line for each refused proposal."""
    if setter := getattr(_linked(), "SuiteSparse_config_printf_func_set", None):
        setter(None)


@contextmanager
def _without_openmp() -> Iterator[None]:
    """Keep CHOLMOD's OpenMP loops on this thread.

    They only copy numbers, and once GNU OpenMP has started threads, a forked child that reaches
    such a loop hangs. CHOLMOD names its own count of threads, so a limit on that has no effect.
    """
    library = _linked()
    if not hasattr(library, "omp_set_max_active_levels"):
        yield
        return
    levels = library.omp_get_max_active_levels()
    library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        library.omp_set_max_active_levels(levels)


def _blas_path() -> str | None:
    """The file that holds CHOLMOD's dgemm, where the system can say."""
    library = _linked()
    if not (hasattr(library, "dgemm_") and hasattr(library, "dladdr")):
        return None
    info = (ctypes.c_char_p * 4)()  # Dl_info: four pointers, the first to the name of the file.
    library.dladdr(library.dgemm_, info)
    return os.fsdecode(info[0]) if info[0] else None
