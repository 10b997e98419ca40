"""A number type for kernels that holds one value for each of 16 subjects.

Loops over a 10 x 10 matrix are too short for the compiler to vectorise, so the kernels run the
same matrix code on 16 subjects at once. Arrays have the subject as their last axis: ``get(a, i, j,
s)`` reads ``a[i, j, s:s + 16]``, and ``get(a, i, j)`` all of ``a[i, j]`` in a scratch array.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jmfit._typing import Floats

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def padded(size: int) -> int:
    return -(-size // LANES) * LANES


def scratch(*shape: int, width: int = LANES) -> Floats:
    """Zeros with the subjects' axis added, starting on a cache line."""
    size = width
    for length in shape:
        size *= length
    memory = np.zeros(size + 8)
    skip = -memory.__array_interface__["data"][0] // 8 % 8
    return memory[skip : skip + size].reshape(*shape, width)


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index_types: Any, index: Any
) -> Any:
    record = context.make_array(array_type)(context, builder, array)
    values = cgutils.unpack_tuple(builder, index, len(index_types))
    values = [
        context.cast(builder, v, t, types.intp) for v, t in zip(values, index_types, strict=True)
    ]
    values += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(values))
    pointer = cgutils.get_item_pointer(context, builder, array_type, record, values)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _fits(array: Any, index: tuple[Any, ...]) -> bool:
    is_plain = array.layout == "C" and array.dtype == types.float64
    return bool(is_plain and array.ndim - len(index) in (0, 1))


@intrinsic
def get(typing: Any, array: Any, *index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], index, args[1]), align=8)

    return (
        (_LANES(array, types.StarArgTuple.from_types(index)), emit) if _fits(array, index) else None
    )


def _store(array: Any, value: Any, index: tuple[Any, ...], adds: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[1], index, args[2])
        vector = _as_vector(context, builder, args[0], value)
        if adds:
            vector = builder.fadd(builder.load(address, align=8), vector, flags=("contract",))
        builder.store(vector, address, align=8)
        return context.get_dummy_value()

    signature = types.none(value, array, types.StarArgTuple.from_types(index))
    return (signature, emit) if _fits(array, index) else None


@intrinsic
def put(typing: Any, value: Any, array: Any, *index: Any) -> Any:
    """``array[index] = value``"""
    return _store(array, value, index, adds=False)


@intrinsic
def add(typing: Any, value: Any, array: Any, *index: Any) -> Any:
    """``array[index] += value``"""
    return _store(array, value, index, adds=True)


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _LANES(number), lambda context, builder, _, args: _as_vector(
        context, builder, args[0], number
    )


@intrinsic
def root_of(typing: Any, value: Any, least: Any) -> Any:
    """``sqrt(max(value, least))``"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floor = _as_vector(context, builder, args[1], least)
        kept = builder.select(builder.fcmp_ordered("<", args[0], floor), floor, args[0])
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), [kept]
        )

    return _LANES(_LANES, least), emit


def _arithmetic_type(context: Any) -> Any:
    def result(left: Any, right: Any) -> Any:
        are_numbers = all(
            kind == _LANES or isinstance(kind, types.Number) for kind in (left, right)
        )
        return _LANES if are_numbers and _LANES in (left, right) else None

    return result


def _define(instruction: str, *operators: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [
            _as_vector(context, builder, v, t) for v, t in zip(args, signature.args, strict=True)
        ]
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for function in operators:
        type_callable(function)(_arithmetic_type)
        for kinds in (
            (_LanesType, _LanesType),
            (_LanesType, types.Number),
            (types.Number, _LanesType),
        ):
            lower_builtin(function, *kinds)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
