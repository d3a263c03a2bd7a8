"""``LANES`` floats that a kernel keeps in vector registers.

They take ``+``, ``-`` and ``*`` with one another or with a float. A product that is
added is fused where the processor can. LLVM fits them to whatever registers there are.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffled(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(picks))(picks))


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * LANES)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    parts = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for index in at, builder.add(at, at.type(LANES - 1)):
            cgutils.do_boundscheck(context, builder, index, parts.nitems)
    return builder.bitcast(builder.gep(parts.data, [at], inbounds=True), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """``array[at : at + LANES]``."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *given), align=8)

    return _lanes(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Set ``array[at : at + LANES]``."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _pointer(context, builder, array, *given[:2]), align=8)

    return types.none(array, types.intp, _lanes), build


@intrinsic
def gather(_: Any, array: Any, places: Any, at: Any) -> Any:
    """``array[places[at : at + LANES]]``."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        result = _VECTOR(None)
        read_place = context.get_function(operator.getitem, places.dtype(places, types.uintp))
        read = context.get_function(operator.getitem, array.dtype(array, places.dtype))
        for lane in range(LANES):
            place = read_place(builder, (given[1], builder.add(given[2], given[2].type(lane))))
            result = builder.insert_element(result, read(builder, (given[0], place)), _INDEX(lane))
        return result

    return _lanes(array, places, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Begin to bring ``array[at]`` into the cache, to be written to."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> None:
        data = context.make_array(array)(context, builder, given[0]).data
        pointer = builder.bitcast(builder.gep(data, [given[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [pointer, _INDEX(1), _INDEX(3), _INDEX(1)])

    return types.none(array, types.intp), build


@intrinsic
def zeros(_: Any) -> Any:
    """A zero in each lane."""
    return _lanes(), lambda *_: _VECTOR(None)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        vector = given[0]
        while half := vector.type.count // 2:
            halves = (_shuffled(builder, vector, [*range(k, k + half)]) for k in (0, half))
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_lanes), build


@intrinsic
def magnitudes(_: Any, lanes: Any) -> Any:
    """The absolute value of each lane."""

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.fabs.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

    return _lanes(_lanes), build


def _define(instruction: str, *operators: Any) -> None:
    def result_type(one: Any, other: Any) -> Any:
        return _lanes if one == _lanes and other in (_lanes, types.float64) else None

    def build(context: Any, builder: Any, _: Any, given: Any) -> Any:
        vectors = (_as_vector(builder, each) for each in given)
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for each in operators:
        type_callable(each)(lambda _: result_type)
        lower_builtin(each, _LanesType, types.Any)(build)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
