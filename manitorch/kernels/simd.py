"""A SIMD vector of float32 for kernels, with ``+``, ``-`` and ``*`` lane by lane.

Numba vectorizes only an innermost loop, and so cannot keep sums over an inner loop in registers.
LLVM maps these vectors to the instructions of any CPU. Nothing here checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

# Two registers wide, so that a few sums are enough to hide the latency of their additions.
LANES = 32 if "+avx512f" in binding.get_host_cpu_features().flatten() else 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INT32 = ir.IntType(32)
_CONTRACT = ["contract"]  # lets a product and a sum become one instruction


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """A vector as it is, or a number in every lane."""
    if numba_type == _VECTOR:
        return value
    number = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_FLOATS(None), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _lanewise(build: Callable[..., Any], result: Any = _VECTOR) -> Any:
    """An operation on two vectors or numbers, from the function that builds its instructions."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return build(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

        return result(left, right), generate

    return operation


def _overload_operator(instruction: str, *operators: Any) -> None:
    operation = _lanewise(
        lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_CONTRACT)
    )
    for python_operator in operators:

        @overload(python_operator)
        def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares annotations
            return (lambda left, right: operation(left, right)) if left == _VECTOR else None


_overload_operator("fadd", operator.add, operator.iadd)
_overload_operator("fsub", operator.sub, operator.isub)
_overload_operator("fmul", operator.mul, operator.imul)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """To a vector, in the array that is the first argument and at the second as a flat index."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())


def _is_contiguous(array: Any, *dtypes: Any) -> bool:
    return array.dtype in dtypes and array.layout == "C"


@intrinsic
def zeros(_: Any) -> Any:
    return _VECTOR(), lambda *_: _FLOATS(None)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The values of a contiguous array of float32 or uint8, from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_pointer(context, builder, signature, values), align=1)
        return builder.uitofp(vector, _FLOATS) if array.dtype == types.uint8 else vector

    is_supported = _is_contiguous(array, types.float32, types.uint8)
    return (_VECTOR(array, index), generate) if is_supported else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write to a contiguous array, from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature, values), align=4)

    is_supported = _is_contiguous(array, types.float32)
    return (types.none(array, index, vector), generate) if is_supported else None


@intrinsic
def rsqrt(_: Any, vector: Any) -> Any:
    """One over the square root of positive, normal numbers, to a few units in the last place."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
        root = builder.call(function, values, fastmath=["fast"])
        return builder.fdiv(_FLOATS([1.0] * LANES), root, flags=["fast"])

    return _VECTOR(vector), generate


def _build_maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _build_is_at_least(builder: Any, left: Any, right: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">=", left, right), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


maximum = _lanewise(_build_maximum)
is_at_least = _lanewise(_build_is_at_least, types.int64)  # a bit for each lane, the first lowest
