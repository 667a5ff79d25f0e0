"""Python's arithmetic for compiled models: where 64 bits would give another answer, it faults."""

import math
import operator
import sys
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from engines.compiler.native import REAL, WORD, Typed, fault_if
from engines.compiler.tuples import SCALARS, alike, as_list, delegate

WHOLE = (types.Integer, types.Boolean)
SEQUENCES = (types.BaseTuple, types.List)
COMPENSATED_SUM = sys.version_info >= (3, 12)


def _all(families: Any, *kinds: Any) -> bool:
    return all(isinstance(kind, families) for kind in kinds)


def _checked(instruction: str) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        outcome = getattr(builder, instruction + "_with_overflow")(*values)
        fault_if(context, builder, builder.extract_value(outcome, 1))
        return builder.extract_value(outcome, 0)

    return types.int64(types.int64, types.int64), generate


def _operator(standard: Any, on_integers: Any, on_reals: Any = None, on_sequences: Any = None) -> Any:
    def apply(typing: Any, a: Any, b: Any) -> Typed:
        if _all(WHOLE, a, b):
            if isinstance(on_integers, str):
                return _checked(on_integers)
            return delegate(typing, on_integers, types.int64, types.int64)
        if _all(SCALARS, a, b):
            return delegate(typing, on_reals or standard, types.float64, types.float64)
        if on_sequences and isinstance(a, SEQUENCES) and not _all(types.BaseTuple, a, b):
            return delegate(typing, on_sequences, a, b)
        return delegate(typing, standard, a, b)

    apply.__name__ = standard.__name__
    return intrinsic(apply)


@register_jitable
def _concatenate(a: Any, b: Any) -> Any:
    return as_list(a) + as_list(b)


@register_jitable
def _repeat(values: Any, count: int) -> Any:
    return as_list(values) * count


@register_jitable
def _floor_divide(a: int, b: int) -> int:
    return sub(0, a) if b == -1 else a // b


@register_jitable
def _whole_power(base: int, exponent: int) -> int:
    if exponent < 0:
        raise ArithmeticError
    result = 1
    while exponent:
        if exponent & 1:
            result = mul(result, base)
        exponent >>= 1
        if exponent:
            base = mul(base, base)
    return result


@register_jitable
def _real_power(base: float, exponent: float) -> float:
    return finite(math.pow(base, exponent))


@register_jitable
def _shift_left(a: int, bits: int) -> int:
    if not 0 <= bits < 63:
        raise ArithmeticError
    return mul(a, 1 << bits)


@register_jitable
def _shift_right(a: int, bits: int) -> int:
    if bits < 0:
        raise ArithmeticError
    return a >> min(bits, 63)


add = _operator(operator.add, "sadd", on_sequences=_concatenate)
sub = _operator(operator.sub, "ssub")
mul = _operator(operator.mul, "smul", on_sequences=_repeat)
floordiv = _operator(operator.floordiv, _floor_divide)
truediv, mod = _operator(operator.truediv, operator.truediv), _operator(operator.mod, operator.mod)
power = _operator(operator.pow, _whole_power, _real_power)
lshift = _operator(operator.lshift, _shift_left)
rshift = _operator(operator.rshift, _shift_right)


def _in_place(standard: Any, copying: Any) -> Any:
    """`x += y` and its kin, which change a list or an array where it stands."""

    def apply(typing: Any, a: Any, b: Any) -> Typed:
        if isinstance(a, types.List | types.Array):
            return delegate(typing, standard, a, b)
        return copying._defn(typing, a, b)

    return intrinsic(apply)


add_in_place, sub_in_place = _in_place(operator.iadd, add), _in_place(operator.isub, sub)
mul_in_place, floordiv_in_place = _in_place(operator.imul, mul), _in_place(operator.ifloordiv, floordiv)
truediv_in_place, mod_in_place = _in_place(operator.itruediv, truediv), _in_place(operator.imod, mod)
power_in_place = _in_place(operator.ipow, power)
lshift_in_place, rshift_in_place = _in_place(operator.ilshift, lshift), _in_place(operator.irshift, rshift)


def _extreme(comparison: str) -> Any:
    def apply(typing: Any, a: Any, b: Any) -> Typed:
        if not _all(SCALARS, a, b):
            return delegate(typing, min if comparison == "<" else max, a, b)
        kind = types.int64 if _all(WHOLE, a, b) else types.float64

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            compare = builder.icmp_signed if kind is types.int64 else builder.fcmp_ordered
            return builder.select(compare(comparison, values[1], values[0]), values[1], values[0])

        return kind(kind, kind), generate

    return intrinsic(apply)


smaller, larger = _extreme("<"), _extreme(">")


@intrinsic
def real(typing: Any, value: Any) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return values[0]

    return (types.float64(types.float64), generate) if isinstance(value, SCALARS) else None


@intrinsic
def finite(typing: Any, value: Any) -> Typed:
    """Guards a `math` function, which raises in Python where C returns NaN or infinity."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fault_if(context, builder, builder.fcmp_unordered("!=", builder.fsub(values[0], values[0]), REAL(0)))
        return values[0]

    return types.float64(types.float64), generate


def _rounding(function: str | None) -> Any:
    def apply(typing: Any, value: Any) -> Typed:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if isinstance(value, WHOLE):
                return values[0]
            rounded = values[0]
            if function:
                rounded = builder.call(builder.module.declare_intrinsic(function, [REAL]), [rounded])
            size = builder.call(builder.module.declare_intrinsic("llvm.fabs", [REAL]), [rounded])
            fault_if(context, builder, builder.fcmp_unordered(">=", size, REAL(2.0**63)))
            return builder.fptosi(rounded, WORD)

        if not isinstance(value, SCALARS):
            return None
        return types.int64(types.int64 if isinstance(value, WHOLE) else types.float64), generate

    return intrinsic(apply)


truncate, floor, ceil, nearest = map(_rounding, (None, "llvm.floor", "llvm.ceil", "llvm.rint"))


@intrinsic
def _fused(typing: Any, a: Any, b: Any, c: Any) -> Typed:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return types.float64(types.float64, types.float64, types.float64), generate


@register_jitable
def round_to(value: float, digits: int) -> float:
    scale = math.pow(10.0, float(digits))
    scaled = value * scale
    if not (0 <= digits <= 22 and abs(scaled) < 2.0**51):
        raise ArithmeticError
    rounded, error = np.rint(scaled), _fused(value, scale, -scaled)
    if abs(scaled - rounded) == 0.5 and error != 0.0:  # Only the product's rounding made it a tie.
        rounded = scaled + math.copysign(0.5, error)
    return rounded / scale


@register_jitable
def _whole_magnitude(value: int) -> int:
    return sub(0, value) if value < 0 else value


@intrinsic
def magnitude(typing: Any, value: Any) -> Typed:
    if isinstance(value, WHOLE):
        return delegate(typing, _whole_magnitude, types.int64)
    return delegate(typing, abs, value)


@intrinsic
def invert(typing: Any, value: Any) -> Typed:
    """Refuses a boolean, for which Python and NumPy disagree."""
    return None if isinstance(value, types.Boolean) else delegate(typing, operator.invert, value)


@register_jitable
def carried(total: Any, value: Any, error: Any) -> Any:
    """Adds to `error` what `total + value` rounds away, as `sum` does from Python 3.12 on."""
    if COMPENSATED_SUM and math.isfinite(real(total) + real(value)):
        big, small = (total, value) if abs(total + 0) >= abs(value + 0) else (value, total)
        return error + ((big - (total + value)) + small)
    return error


@register_jitable
def total_of(values: Any, start: Any) -> Any:
    total, error = start, 0
    for value in alike(values):
        error = carried(total, value, error)
        total = add(total, value)
    return total + error


@register_jitable
def any_of(values: Any) -> bool:
    found = False
    for value in values:
        found |= bool(value)
    return found


@register_jitable
def all_of(values: Any) -> bool:
    found = True
    for value in values:
        found &= bool(value)
    return found


@intrinsic
def assigned(typing: Any, value: Any, is_set: Any) -> Typed:
    """Reads a variable that only some paths assign; Numba would read zero on the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fault_if(context, builder, builder.not_(values[1]))
        if context.enable_nrt:
            context.nrt.incref(builder, value, values[0])
        return values[0]

    return value(value, types.boolean), generate
