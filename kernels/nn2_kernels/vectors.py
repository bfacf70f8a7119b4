"""Vectors of float32 for the kernels, with +, − and × among themselves and with numbers.

Left to itself the compiler keeps running sums in memory, and unrolls short loops into scalar code. Explicit vectors
stay in registers, and LLVM splits them to fit whatever processor it compiles for.

Indices are flat and unchecked, and arrays are C-ordered. numba's cache does not notice an edit here: delete the
``__pycache__`` beside this file after one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

_BYTE, _INDEX = ir.IntType(8), ir.IntType(32)
_LINE_BYTES = 64
LANES = _LINE_BYTES // 4
"""Of the widest register that any processor has, which holds one cache line."""
HAS_WIDE_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))
"""32 of that width. Other processors have room for a quarter as many running sums, so kernels keep fewer at once."""


def aligned(size: int) -> np.ndarray:
    """An empty buffer whose vectors do not straddle cache lines. This is for use outside the kernels."""
    buffer = np.empty(size + LANES, np.float32)
    skip = (-buffer.__array_interface__["data"][0] % _LINE_BYTES) // 4
    return buffer[skip : skip + size]


class _Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector({lanes})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """Of the element that the first two arguments name, as a pointer to ``kind``."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: _Vector) -> Any:
    if kind == wanted:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first_lane = builder.insert_element(context.get_value_type(wanted)(None), number, _INDEX(0))
    return _shuffled(builder, first_lane, [0] * wanted.lanes)


def loader(lanes: int) -> Any:
    """Make ``load(array, index)``, which gives so many elements from there on: a vector, or a number if it is one.

    The array holds float32, or bytes, which are converted.
    """
    kind = types.float32 if lanes == 1 else _Vector(lanes)

    def of_floats(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, context.get_value_type(kind)), align=4)

    def of_bytes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _address(context, builder, signature, arguments, ir.VectorType(_BYTE, lanes))
        return builder.uitofp(builder.load(place, align=1), context.get_value_type(kind))

    def load(typing: Any, array: Any, index: Any) -> Any:
        generate = {types.float32: of_floats, types.uint8: of_bytes}[array.dtype]
        return (kind(array, types.intp), generate) if array.layout == "C" else None

    return intrinsic(load)


def zeros(lanes: int) -> Any:
    """Make a function that gives a vector of zeros."""
    kind = _Vector(lanes)
    return intrinsic(lambda typing: (kind(), lambda context, *_: context.get_value_type(kind)(None)))


def _store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=4)

    is_plain = array.dtype == types.float32 and array.layout == "C" and array.mutable
    return (types.void(array, types.intp, vector), generate) if is_plain else None


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _address(context, builder, signature, arguments, _BYTE)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        to_read, keep_near, is_data = _INDEX(0), _INDEX(2), _INDEX(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, to_read, keep_near, is_data])

    return types.void(array, types.intp), generate


def _sum_of_lanes(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, half = arguments[0], vector.lanes // 2
        while half:
            halves = (_shuffled(builder, total, list(range(first, first + half))) for first in (0, half))
            total, half = builder.fadd(*halves), half // 2
        return builder.extract_element(total, _INDEX(0))

    return types.float32(vector), generate


item, load = loader(1), loader(LANES)
store: Any = intrinsic(_store)
"""``store(array, index, vector)``"""
prefetch: Any = intrinsic(_prefetch)
"""``prefetch(array, index)`` asks for a cache line that will be needed. The index may lie outside the array."""
sum_of_lanes: Any = intrinsic(_sum_of_lanes)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, operands: Any, keywords: Any) -> Any:
            vectors = {each for each in operands if not isinstance(each, types.Number)}
            return vector(*operands) if len(vectors) == 1 and isinstance(vector := vectors.pop(), _Vector) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = [_as_vector(context, builder, value, kind, signature.return_type) for value, kind in pairs]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *kinds)(generate)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
