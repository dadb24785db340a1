"""A vector of sixteen floats for compiled loops, with `+ - * /` against itself and against numbers.

Image rows are about a hundred voxels long, too short for LLVM's own vectoriser to pay, and it does not vectorise
the scattered reads of a warp at all. LLVM lowers these vectors to whatever the processor has: AVX-512, AVX2 or NEON.
Offsets count elements of a C-ordered float32 array of any rank, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

WIDTH = 16
intrinsic: Any = extending.intrinsic  # Its stubs keep the typing context as a parameter, which callers do not pass.
_FLOAT, _INT, _LONG = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(_FLOAT, WIDTH), ir.VectorType(_INT, WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _FLOATS)


def _repeat(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(single, single, _INTS([0] * WIDTH))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Numbers become vectors and indices 64-bit; arrays become pointers to their first element."""

    def lower(value: Any, kind: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value).data
        return context.cast(builder, value, kind, types.int64) if isinstance(kind, types.Integer) else value

    return [lower(value, kind) for value, kind in zip(values, signature.args, strict=True)]


def _vector(builder: Any, value: Any) -> Any:
    if value.type == _FLOATS:
        return value
    if isinstance(value.type, ir.IntType):
        return _repeat(builder, builder.sitofp(value, _FLOAT))
    return _repeat(builder, value if value.type == _FLOAT else builder.fptrunc(value, _FLOAT))


def _emits(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """What numba wants from an intrinsic, or None (a typing error) for an array that is not C-ordered float32."""
    if any(isinstance(kind, types.Array) and (kind.dtype, kind.layout) != (types.float32, "C") for kind in kinds):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = emit(builder, *_operands(context, builder, signature, values))
        return context.get_dummy_value() if result is types.none else value

    return result(*kinds), generate


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _address(builder: Any, array: Any, offset: Any, kind: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(array, [offset]), kind.as_pointer())


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _INTS(list(range(WIDTH))), _repeat(builder, builder.trunc(count, _INT)))


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """One number in every lane."""
    return _emits(_lanes, (number,), _vector)


@intrinsic
def ramp(typing: Any) -> Any:
    """0, 1, ..., 15."""
    return _emits(_lanes, (), lambda builder: _FLOATS([float(lane) for lane in range(WIDTH)]))


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    return _emits(_lanes, (array, offset), lambda builder, *place: builder.load(_address(builder, *place), align=4))


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(builder: Any, array: Any, offset: Any, value: Any) -> None:
        builder.store(value, _address(builder, array, offset), align=4)

    return _emits(types.none, (array, offset, value), emit)


@intrinsic
def load_strided(typing: Any, array: Any, offset: Any, stride: Any) -> Any:
    """Sixteen elements that lie `stride` apart."""

    def emit(builder: Any, array: Any, offset: Any, stride: Any) -> Any:
        value = _FLOATS(ir.Undefined)
        for lane in range(WIDTH):
            place = builder.gep(array, [builder.add(offset, builder.mul(stride, _LONG(lane)))])
            value = builder.insert_element(value, builder.load(place), _INT(lane))
        return value

    return _emits(_lanes, (array, offset, stride), emit)


@intrinsic
def load_part(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """At most `count` elements, and zeros after them."""

    def emit(builder: Any, array: Any, offset: Any, count: Any) -> Any:
        address, result = _address(builder, array, offset), cgutils.alloca_once(builder, _FLOATS)
        # Masked access is slow on processors without it, so whole vectors avoid it.
        with builder.if_else(builder.icmp_signed(">=", count, _LONG(WIDTH)), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=4), result)
            with part:
                operands = address, _INT(4), _first(builder, count), _FLOATS(None)
                builder.store(_call(builder, f"llvm.masked.load.v{WIDTH}f32.p0", _FLOATS, *operands), result)
        return builder.load(result)

    return _emits(_lanes, (array, offset, count), emit)


@intrinsic
def store_part(typing: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Write at most `count` lanes."""

    def emit(builder: Any, array: Any, offset: Any, count: Any, value: Any) -> None:
        address = _address(builder, array, offset)
        with builder.if_else(builder.icmp_signed(">=", count, _LONG(WIDTH)), likely=True) as (whole, part):
            with whole:
                builder.store(value, address, align=4)
            with part:
                operands = value, address, _INT(4), _first(builder, count)
                _call(builder, f"llvm.masked.store.v{WIDTH}f32.p0", ir.VoidType(), *operands)

    return _emits(types.none, (array, offset, count, value), emit)


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for an element to be cached. The offset may lie outside the array."""

    def emit(builder: Any, array: Any, offset: Any) -> None:
        address = _address(builder, array, offset, ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return _emits(types.none, (array, offset), emit)


@intrinsic
def gather_pairs(typing: Any, array: Any, offset: Any, rows: Any, row_length: Any, columns: Any) -> Any:
    """The elements at `offset + rows * row_length + columns`, and those just after them."""

    def emit(builder: Any, array: Any, offset: Any, rows: Any, row_length: Any, columns: Any) -> Any:
        starts = builder.mul(builder.fptosi(rows, _INTS), _repeat(builder, builder.trunc(row_length, _INT)))
        offsets, first = builder.add(starts, builder.fptosi(columns, _INTS)), builder.gep(array, [offset])
        pairs = ir.VectorType(_LONG, WIDTH)(ir.Undefined)
        for lane in range(WIDTH):
            place = builder.zext(builder.extract_element(offsets, _INT(lane)), _LONG)
            pair = builder.load(_address(builder, first, place, _LONG), align=4)
            pairs = builder.insert_element(pairs, pair, _INT(lane))
        both = builder.bitcast(pairs, ir.VectorType(_FLOAT, 2 * WIDTH))
        halves = [builder.shuffle_vector(both, both, _INTS(list(range(half, 2 * WIDTH, 2)))) for half in (0, 1)]
        return cgutils.pack_array(builder, halves)

    return _emits(types.UniTuple(_lanes, 2), (array, offset, rows, row_length, columns), emit)


@intrinsic(prefer_literal=True)
def shift_down(typing: Any, value: Any, lanes: Any, fill: Any) -> Any:
    """Lane `n` takes lane `n + lanes`, or `fill` past the end. `lanes` is a literal."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    order = _INTS([lane + lanes.literal_value for lane in range(WIDTH)])
    return _emits(
        _lanes,
        (value, lanes, fill),
        lambda builder, value, _, fill: builder.shuffle_vector(value, _vector(builder, fill), order),
    )


@intrinsic
def first_lane(typing: Any, value: Any) -> Any:
    return _emits(types.float32, (value,), lambda builder, value: builder.extract_element(value, _INT(0)))


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, in double precision."""

    def emit(builder: Any, value: Any) -> Any:
        value = builder.fpext(value, ir.VectorType(ir.DoubleType(), WIDTH))
        for step in (8, 4, 2, 1):
            turned = builder.shuffle_vector(value, value, _INTS([lane ^ step for lane in range(WIDTH)]))
            value = builder.fadd(value, turned)
        return builder.extract_element(value, _INT(0))

    return _emits(types.float64, (value,), emit)


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four vectors' lanes in single precision, for about the cost of one `total`."""

    def emit(builder: Any, *vectors: Any) -> Any:
        def pick(left: Any, right: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(left, right, ir.VectorType(_INT, len(lanes))(list(lanes)))

        def halve(value: Any) -> Any:
            half = value.type.count // 2
            return builder.fadd(pick(value, value, range(half)), pick(value, value, range(half, 2 * half)))

        def add_neighbours(left: Any, right: Any) -> Any:
            even = np.array([0, 2, 8, 10, 4, 6, 12, 14])  # The order in which one instruction of AVX adds them.
            return builder.fadd(pick(left, right, even.tolist()), pick(left, right, (even + 1).tolist()))

        a, b, c, d = map(halve, vectors)
        sums = halve(add_neighbours(add_neighbours(a, b), add_neighbours(c, d)))
        return cgutils.pack_array(builder, [builder.extract_element(sums, _INT(lane)) for lane in range(4)])

    return _emits(types.UniTuple(types.float32, 4), (a, b, c, d), emit)


@intrinsic
def any_less(typing: Any, left: Any, right: Any) -> Any:
    """Whether `left < right` in any lane."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        less = builder.fcmp_ordered("<", _vector(builder, left), _vector(builder, right))
        return builder.icmp_unsigned("!=", builder.bitcast(less, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return _emits(types.boolean, (left, right), emit)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    return _emits(_lanes, (value,), lambda builder, value: _call(builder, f"llvm.sqrt.v{WIDTH}f32", _FLOATS, value))


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    return _emits(_lanes, (value,), lambda builder, value: _call(builder, f"llvm.floor.v{WIDTH}f32", _FLOATS, value))


@intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `left < right`, and `otherwise` elsewhere and at NaN."""

    def emit(builder: Any, *values: Any) -> Any:
        left, right, then, otherwise = (_vector(builder, value) for value in values)
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _emits(_lanes, (left, right, then, otherwise), emit)


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(builder: Any, left: Any, right: Any) -> Any:
            return getattr(builder, instruction)(_vector(builder, left), _vector(builder, right), flags=("contract",))

        return _emits(_lanes, (left, right), emit)

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  (numba compares annotations)
        return (lambda left, right: apply(left, right)) if _lanes in (left, right) else None

    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")
