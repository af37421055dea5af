"""SciPy's BLAS and LAPACK, in place, on views into larger arrays.

SciPy's Python wrappers copy any block that is not contiguous, and hold the interpreter lock.
Its C entry points do neither. A matrix here is a float64 view with one unit stride; either
order works, since a C-ordered matrix is the transpose of a Fortran-ordered one. Triangular and
symmetric matrices must be Fortran-ordered, and only their lower triangle is used.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib import import_module

from numba.extending import get_cython_function_address

from ..._types import Floats, NotPositiveDefinite


def address(library: str, name: str) -> int:
    """That of a routine of SciPy's "blas" or "lapack", if it takes the 32-bit integers we pass."""
    module = f"scipy.linalg.cython_{library}"
    signature = repr(import_module(module).__pyx_capi__[name])  # a capsule is named for its type
    if ", int *" not in signature:
        raise ImportError(
            f"This SciPy's {name} does not take 32-bit integers: it was built for an ILP64 BLAS. "
            "Install SciPy from PyPI or from conda-forge."
        )
    return get_cython_function_address(module, name)


@cache
def _routine(library: str, name: str, count: int) -> Callable[..., None]:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address(library, name))


def _call(library: str, name: str, *arguments: object) -> None:
    """Call a routine, passing each matrix as its address and leading dimension."""
    passed: list[object] = []
    for value in arguments:
        if isinstance(value, int):
            passed.append(ctypes.byref(ctypes.c_int(value)))
        elif isinstance(value, float):
            passed.append(ctypes.byref(ctypes.c_double(value)))
        elif isinstance(value, ctypes.c_int):
            passed.append(ctypes.byref(value))
        elif isinstance(value, bytes):
            passed.append(value)
        else:
            passed.extend(_describe(value))  # type: ignore[arg-type]
    _routine(library, name, len(passed))(*passed)


def _by_column(a: Floats) -> bool:
    return a.strides[0] == 8 or a.shape[0] == 1


def _describe(a: Floats) -> tuple[int, object]:
    if a.dtype != "float64" or not _by_column(a):
        raise TypeError(f"BLAS needs float64 with a unit stride, not {a.dtype} with {a.strides}.")
    leading = a.strides[1] // 8 if a.shape[1] > 1 else a.shape[0]
    return a.ctypes.data, ctypes.byref(ctypes.c_int(max(leading, 1)))


def _oriented(a: Floats) -> tuple[bytes, Floats]:
    return (b"N", a) if _by_column(a) else (b"T", a.T)


def gemm(a: Floats, b: Floats, out: Floats, alpha: float = 1.0, beta: float = 1.0) -> None:
    """out = alpha a b + beta out."""
    if not _by_column(out):
        a, b, out = b.T, a.T, out.T
    inner = a.shape[1]
    (flag_a, a), (flag_b, b) = _oriented(a), _oriented(b)
    _call("blas", "dgemm", flag_a, flag_b, *out.shape, inner, alpha, a, b, beta, out)


def syrk(a: Floats, out: Floats, alpha: float = 1.0, beta: float = 1.0) -> None:
    """out = alpha a a' + beta out."""
    shape = a.shape
    flag, a = _oriented(a)
    _call("blas", "dsyrk", b"L", flag, *shape, alpha, a, beta, out)


def symm(a: Floats, b: Floats, out: Floats, alpha: float = 1.0) -> None:
    """out = alpha a b, for symmetric a, with b and out in Fortran order."""
    _call("blas", "dsymm", b"L", b"L", *out.shape, alpha, a, b, 0.0, out)


def _triangular(name: str, lower: Floats, x: Floats, transpose: bool) -> None:
    side = b"L"
    if not _by_column(x):
        side, x, transpose = b"R", x.T, not transpose
    _call("blas", name, side, b"L", b"T" if transpose else b"N", b"N", *x.shape, 1.0, lower, x)


def trsm(lower: Floats, x: Floats, transpose: bool = False) -> None:
    """x = L^-1 x, or L'^-1 x."""
    _triangular("dtrsm", lower, x, transpose)


def trmm(lower: Floats, x: Floats, transpose: bool = False) -> None:
    """x = L x, or L' x."""
    _triangular("dtrmm", lower, x, transpose)


def _lapack(name: str, a: Floats) -> None:
    info = ctypes.c_int(0)
    _call("lapack", name, b"L", len(a), a, info)
    if info.value:
        raise NotPositiveDefinite("The covariance matrix is not positive definite.")


def potrf(a: Floats) -> None:
    """Replace a matrix by its Cholesky factor."""
    _lapack("dpotrf", a)


def potri(lower: Floats) -> None:
    """Replace a Cholesky factor by the inverse of its matrix."""
    _lapack("dpotri", lower)
