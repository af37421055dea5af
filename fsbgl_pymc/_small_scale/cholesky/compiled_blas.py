"""SciPy's BLAS and LAPACK for compiled loops, on views whose rows are contiguous.

Numba's own matrix product copies such views. Fortran sees each of them as its transpose.
"""

import numpy as np
from llvmlite.binding import add_symbol
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from ..._jit import jit
from ..._types import Floats
from . import blas

_N, _T, _U, _R = np.frombuffer(b"NTUR", np.uint8)


def _routine(library: str, name: str, count: int) -> types.ExternalFunction:
    """A routine that is called by name, so that compiled code can be kept on disk."""
    symbol = f"fsbgl_{name}"
    add_symbol(symbol, blas.address(library, name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * count))


_gemm, _trmm = _routine("blas", "dgemm", 13), _routine("blas", "dtrmm", 11)
_potrf, _trtri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtrtri", 6)


@intrinsic
def _ref(typing: object, kind: types.Type) -> tuple[object, object]:
    """The address of an array, or of a number as Fortran takes it: a letter, an int or a double."""
    target = types.int32 if isinstance(kind, types.Integer) and kind != types.uint8 else kind

    def emit(context: BaseContext, builder: IRBuilder, signature: object, values: tuple) -> Value:
        if isinstance(kind, types.Array):
            address = context.make_array(kind)(context, builder, values[0]).data
        else:
            number = context.cast(builder, values[0], kind, target)
            address = cgutils.alloca_once_value(builder, number)
        return builder.bitcast(address, cgutils.voidptr_t)

    return types.voidptr(kind), emit


@jit()
def _step(a: Floats) -> int:
    """From one row to the next. NumPy gives a lone row any stride, and BLAS refuses a short one."""
    return max(a.strides[0] // 8, a.shape[1])


@jit()
def product(
    alpha: float, a: Floats, flip_a: bool, b: Floats, flip_b: bool, beta: float, out: Floats
) -> None:
    """out = alpha a b + beta out, with a or b transposed if flipped. Empty ones do nothing."""
    inner = a.shape[0] if flip_a else a.shape[1]
    if out.size and inner:
        _gemm(
            _ref(_T if flip_b else _N), _ref(_T if flip_a else _N),
            _ref(out.shape[1]), _ref(out.shape[0]), _ref(inner), _ref(alpha),
            _ref(b), _ref(_step(b)), _ref(a), _ref(_step(a)),
            _ref(beta), _ref(out), _ref(_step(out)),
        )  # fmt: skip


@jit()
def triangular_product(alpha: float, lower: Floats, flip: bool, x: Floats) -> None:
    """x = alpha lower x, with `lower` transposed if it is flipped."""
    if x.size:
        _trmm(
            _ref(_R), _ref(_U), _ref(_T if flip else _N), _ref(_N),
            _ref(x.shape[1]), _ref(x.shape[0]), _ref(alpha),
            _ref(lower), _ref(_step(lower)), _ref(x), _ref(_step(x)),
        )  # fmt: skip


@jit()
def invert_factor(a: Floats) -> bool:
    """Replace a lower triangle by the inverse of its Cholesky factor, and say if there is one."""
    info, n, stride = np.zeros(1, np.int32), _ref(len(a)), _ref(_step(a))
    _potrf(_ref(_U), n, _ref(a), stride, _ref(info))
    if not info[0]:
        _trtri(_ref(_U), _ref(_N), n, _ref(a), stride, _ref(info))
    return not info[0]
