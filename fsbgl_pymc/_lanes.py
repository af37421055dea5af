"""Four numbers in one vector register, as a type for compiled loops.

Numba vectorises only long, simple loops. `Lanes` is LLVM's <4 x double>, which becomes whatever
vector instructions the processor has. It takes +, -, * and /, and a product and a sum may fuse.
Loops on it are 1.8 to 6.6 times faster than NumPy, SciPy or LAPACK (`benchmarks/by_hand.py`).

Arrays here are C-ordered and indexed as if flat. Nothing checks the bounds. Numba does not see
that a cached loop depends on this file, so clear `__pycache__` after editing it.
"""

import math
import operator
from collections.abc import Callable
from typing import Protocol, Self

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
PIECE_BITS = 46
"""Floats that differ only in this many last bits lie in one piece: there are 64 to an octave."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471806019545, -4.2009150726810846e-11
"""The first has 32 bits, so its multiples are exact."""
_Emitter = Callable[..., ir.Value]


class Lanes(Protocol):
    """For annotations: the values exist only in compiled code."""

    def __add__(self, other: Self) -> Self: ...
    def __sub__(self, other: Self) -> Self: ...
    def __mul__(self, other: Self) -> Self: ...
    def __truediv__(self, other: Self) -> Self: ...


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()
_FOUR = types.UniTuple(_LANES, WIDTH)


def _arithmetic(function: object, instruction: str) -> None:
    @type_callable(function)
    def infer(context: object) -> object:
        return lambda a, b: _LANES if a == b == _LANES else None

    @lower_builtin(function, _LanesType, _LanesType)
    def emit(context: object, builder: ir.IRBuilder, signature: object, values: tuple) -> ir.Value:
        return getattr(builder, instruction)(*values, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _primitive(result: types.Type, *kinds: types.Type | None) -> Callable[[_Emitter], _Emitter]:
    """Make `emit(builder, *values)` callable in compiled code, without its first argument.

    A kind of None stands for an array, which `emit` gets as the address of its first number.
    """

    def decorate(emit: _Emitter) -> _Emitter:
        def infer(typing: object, *given: types.Type) -> tuple[object, _Emitter] | None:
            wanted = [kind or actual for kind, actual in zip(kinds, given, strict=True)]
            arrays = [actual for kind, actual in zip(kinds, given, strict=True) if kind is None]
            if any(array.layout != "C" or array.dtype != types.float64 for array in arrays):
                return None

            def generate(
                context: object, builder: ir.IRBuilder, signature: object, values: tuple
            ) -> ir.Value:
                passed = [
                    cgutils.create_struct_proxy(actual)(context, builder, value).data
                    if kind is None
                    else value
                    for kind, actual, value in zip(kinds, given, values, strict=True)
                ]
                return emit(builder, *passed)

            return result(*wanted), generate

        # Numba reads the number of arguments off the function.
        by_count = {
            1: lambda typing, a: infer(typing, a),
            2: lambda typing, a, b: infer(typing, a, b),
            3: lambda typing, a, b, c: infer(typing, a, b, c),
            4: lambda typing, a, b, c, d: infer(typing, a, b, c, d),
        }
        return intrinsic(by_count[len(kinds)])

    return decorate


def _address(builder: ir.IRBuilder, array: ir.Value, at: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(array, [at], inbounds=True), _VECTOR.as_pointer())


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, *lanes: int) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, WIDTH), list(lanes)))


@_primitive(_LANES, None, types.intp)
def load(builder: ir.IRBuilder, array: ir.Value, at: ir.Value) -> ir.Value:
    """array[at : at + 4]."""
    return builder.load(_address(builder, array, at), align=8)


@_primitive(types.none, None, types.intp, _LANES)
def store(builder: ir.IRBuilder, array: ir.Value, at: ir.Value, value: ir.Value) -> None:
    """array[at : at + 4] = value."""
    builder.store(value, _address(builder, array, at), align=8)


@_primitive(_LANES, types.float64)
def splat(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    """One number in every lane."""
    one = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, one, one, 0, 0, 0, 0)


@_primitive(types.float64, _LANES)
def total(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    """The sum of the lanes."""
    pairs = builder.fadd(a, _shuffle(builder, a, a, 2, 3, 0, 1))
    return builder.fadd(*(builder.extract_element(pairs, _INDEX(lane)) for lane in (0, 1)))


@_primitive(_LANES, _LANES)
def sqrt(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v4f64"), [a]
    )


@_primitive(_LANES, _LANES, _LANES, _LANES, _LANES)
def if_less(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
) -> ir.Value:
    """where(a < b, then, otherwise)."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_primitive(_FOUR, _LANES, _LANES, _LANES, _LANES)
def transpose(builder: ir.IRBuilder, *rows: ir.Value) -> ir.Value:
    """The columns of the matrix with these four rows."""
    halves = [
        [_shuffle(builder, rows[k], rows[k + 2], at, at + 1, at + 4, at + 5) for k in (0, 1)]
        for at in (0, 2)
    ]
    columns = [_shuffle(builder, *half, k, k + 4, k + 2, k + 6) for half in halves for k in (0, 1)]
    return cgutils.pack_array(builder, columns)


@_primitive(_LANES, _LANES)
def into_piece(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    """How far each float lies past the start of its piece."""
    mask = ir.Constant(_BITS, [-(1 << PIECE_BITS)] * WIDTH)
    return builder.fsub(a, builder.bitcast(builder.and_(builder.bitcast(a, _BITS), mask), _VECTOR))


@_primitive(_LANES, _LANES)
def exp(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    """To rounding, for a up to 709; and 0 below -708. LLVM's own would take one lane at a time.

    With a = k log 2 + r, it is 2^k times the Taylor series in r, and |r| is at most log(2) / 2.
    """

    def lanes(number: float) -> ir.Constant:
        return ir.Constant(_VECTOR, [number] * WIDTH)

    def fused(x: ir.Value, y: ir.Value, z: ir.Value) -> ir.Value:
        return builder.fadd(builder.fmul(x, y, flags=["contract"]), z, flags=["contract"])

    # This sum has no bits for a fraction, and its last ones hold the exponent of 2^k.
    offset = lanes(1.5 * 2.0**52 + 1023)
    rounded = fused(a, lanes(1 / math.log(2)), offset)
    k = builder.fsub(rounded, offset)
    r = fused(k, lanes(-_LOG_2_TAIL), fused(k, lanes(-_LOG_2_HEAD), a))
    series = lanes(1 / math.factorial(13))
    for power in range(12, -1, -1):
        series = fused(series, r, lanes(1 / math.factorial(power)))
    bits = builder.shl(builder.bitcast(rounded, _BITS), ir.Constant(_BITS, [52] * WIDTH))
    value = builder.fmul(series, builder.bitcast(bits, _VECTOR))
    return builder.select(builder.fcmp_ordered("<", a, lanes(-708.0)), lanes(0.0), value)
