"""Sixteen float32 numbers as one value inside a compiled kernel.

A zone has about a dozen routes, and a compiler does not vectorise loops that short. With `Lanes`
a kernel says so itself, and LLVM maps them to whatever registers the processor has. They take
`+ - * /`, with each other or with plain numbers, and the functions below.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
LEAST_POWER = -60.0  # `exp2` is zero below this, which keeps products clear of denormal numbers

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_FLAGS = ("contract",)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127


class Lanes(types.Type):
    """The numba type."""


_TYPE = Lanes("Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _teach(name: Any, build: Callable[..., Any], arity: int, result: Any = _TYPE) -> None:
    """Compile a call of `name` by `build(builder, *vectors)`. Numbers are spread over the lanes."""
    is_operator = name is not build

    def typed(*given: Any) -> Any:
        return result if _TYPE in given or not is_operator else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

    typers: dict[int, Any] = {1: lambda a: typed(a), 2: lambda a, b: typed(a, b)}
    type_callable(name)(lambda _: typers.get(arity, lambda a, b, c, d: typed(a, b, c, d)))
    if is_operator:
        for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(name, *operands)(lower)
    else:
        lower_builtin(name, types.VarArg(types.Any))(lower)


def _operation(result: Any = _TYPE) -> Callable[[Any], Any]:
    """Kernels call the function so marked without its first argument, LLVM's builder."""

    def teach(build: Any) -> Any:
        _teach(build, build, build.__code__.co_argcount - 1, result)
        return build

    return teach


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _TYPE:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_FLAGS)


_add, _subtract, _multiply, _divide = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))
for _name, _build in (("add", _add), ("sub", _subtract), ("mul", _multiply), ("truediv", _divide)):
    _teach(getattr(operator, _name), _build, 2)
    _teach(getattr(operator, f"i{_name}"), _build, 2)


@_operation()
def filled(builder: Any, number: Any) -> Any:
    """`number` in every lane."""
    return number


@_operation()
def if_above(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `left > right`, and `otherwise` elsewhere."""
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


@_operation()
def larger(builder: Any, left: Any, right: Any) -> Any:
    """The larger, lane by lane."""
    return if_above(builder, left, right, left, right)


@_operation()
def smaller(builder: Any, left: Any, right: Any) -> Any:
    """The smaller, lane by lane."""
    return if_above(builder, left, right, right, left)


@_operation()
def in_lane(builder: Any, number: Any, lane: Any) -> Any:
    """`number` in one `lane`, and zero in the others."""
    chosen = builder.fcmp_ordered("==", lane, _FLOATS([float(each) for each in range(LANES)]))
    return builder.select(chosen, number, _FLOATS(0.0))


@_operation(types.float32)
def lane_sum(builder: Any, lanes: Any) -> Any:
    """The sum of all lanes."""
    return _fold(builder, lanes, _add)


@_operation(types.float32)
def lane_max(builder: Any, lanes: Any) -> Any:
    """The largest of all lanes."""
    return _fold(builder, lanes, larger)


@_operation()
def exp2(builder: Any, power: Any) -> Any:
    """`2 ** power`, to five digits."""
    # Adding this leaves the nearest whole number in the last bits of the mantissa.
    rounder = _FLOATS(1.5 * 2**_MANTISSA_BITS + _EXPONENT_BIAS)
    rounded = builder.fadd(power, rounder)
    part = builder.fsub(power, builder.fsub(rounded, rounder))
    series = _polynomial(builder, part, [math.log(2) ** n / math.factorial(n) for n in range(6)])
    whole = builder.shl(builder.bitcast(rounded, _INTS), _INTS(_MANTISSA_BITS))
    result = builder.fmul(series, builder.bitcast(whole, _FLOATS))
    return if_above(builder, power, _FLOATS(LEAST_POWER), result, _FLOATS(0.0))


@_operation()
def log2(builder: Any, number: Any) -> Any:
    """The logarithm of a positive `number`, to six digits."""
    bits, root_of_half = builder.bitcast(number, _INTS), _INTS(0x3F3504F3)
    whole = builder.ashr(builder.sub(bits, root_of_half), _INTS(_MANTISSA_BITS))
    near_one = builder.sub(bits, builder.shl(whole, _INTS(_MANTISSA_BITS)))
    near_one, one = builder.bitcast(near_one, _FLOATS), _FLOATS(1.0)
    ratio = builder.fdiv(builder.fsub(near_one, one), builder.fadd(near_one, one))
    terms = [2 / (odd * math.log(2)) for odd in (1, 3, 5, 7)]
    series = _polynomial(builder, builder.fmul(ratio, ratio), terms)
    return _add(builder, _multiply(builder, ratio, series), builder.sitofp(whole, _FLOATS))


def _fold(builder: Any, lanes: Any, combine: Callable[..., Any]) -> Any:
    for distance in (8, 4, 2, 1):
        partners = _INTS([lane ^ distance for lane in range(LANES)])
        lanes = combine(builder, lanes, builder.shuffle_vector(lanes, lanes, partners))
    return builder.extract_element(lanes, cgutils.int32_t(0))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _FLOATS(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _add(builder, _multiply(builder, total, x), _FLOATS(coefficient))
    return total


def load(array: Any, start: int) -> Any:
    """The `LANES` numbers from flat place `start` of a contiguous float32 array. Unchecked."""
    raise TypeError("Lanes exist only inside compiled kernels.")


def store(array: Any, start: int, lanes: Any) -> None:
    """The reverse of `load`."""
    raise TypeError("Lanes exist only inside compiled kernels.")


def gather(array: Any, places: Any, start: int) -> Any:
    """`array` at the `LANES` places from `places[start]` on, which are uint32. Unchecked."""
    raise TypeError("Lanes exist only inside compiled kernels.")


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


type_callable(load)(lambda _: lambda array, start: _TYPE if _holds_lanes(array) else None)
type_callable(gather)(lambda _: lambda array, places, start: _TYPE if _holds_lanes(array) else None)
type_callable(store)(
    lambda _: lambda array, start, lanes: types.none if _holds_lanes(array) else None
)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [start]), _FLOATS.as_pointer())


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


@lower_builtin(store, types.Array, types.Integer, Lanes)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@lower_builtin(gather, types.Array, types.Array(types.uint32, 1, "C"), types.Integer)
def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    places = context.make_array(signature.args[1])(context, builder, values[1])
    first = builder.gep(places.data, [values[2]])
    lanes = _FLOATS(None)
    for lane in map(cgutils.int32_t, range(LANES)):
        place = builder.zext(builder.load(builder.gep(first, [lane])), cgutils.intp_t)
        lanes = builder.insert_element(lanes, builder.load(builder.gep(array.data, [place])), lane)
    return lanes
