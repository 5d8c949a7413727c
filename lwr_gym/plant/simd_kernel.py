"""Eight cells as one value, so that a formula written for one cell serves a whole pack.

LLVM vectorises a stencil in two passes through memory, and the second stalls on the first's stores.
Packs pass their faces on in registers. Packs know +, −, × and `min`, also with numbers.
"""

import itertools
import operator
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_COUNTS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class _PackType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__(name="Pack")


_PACK = _PackType()
register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, one: Any, other: Any, picks: Any) -> Any:
    return builder.shuffle_vector(one, other, ir.VectorType(_INDEX, WIDTH)(list(picks)))


def _packed(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _elementwise(emit: Any) -> Any:
    @intrinsic
    def apply(typing_context: Any, one: Any, other: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *(_packed(builder, value) for value in values))

        return _PACK(one, other), generate

    return apply


def _teach(function: Any, emit: Any) -> None:
    apply = _elementwise(emit)
    mixes = set(itertools.product([_PACK, numba.float64], repeat=2)) - {(numba.float64,) * 2}

    @overload(function, jit_options={"forceinline": True})
    def on_packs(one, other):  # type: ignore[no-untyped-def]
        return (lambda one, other: apply(one, other)) if (one, other) in mixes else None


_teach(operator.add, lambda b, x, y: b.fadd(x, y, flags=["contract"]))
_teach(operator.sub, lambda b, x, y: b.fsub(x, y, flags=["contract"]))
_teach(operator.mul, lambda b, x, y: b.fmul(x, y, flags=["contract"]))
_teach(min, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_PACK(array, numba.int64), generate) if array.layout == "C" else None


@intrinsic
def store(typing_context: Any, array: Any, first: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, cells = _address(context, builder, signature, values), values[2]
        if array.dtype == numba.float32:
            cells = builder.fptrunc(cells, ir.VectorType(ir.FloatType(), WIDTH))
        builder.store(cells, builder.bitcast(address, cells.type.as_pointer()), align=4)

    return (numba.void(array, numba.int64, _PACK), generate) if array.layout == "C" else None


def _masked(builder: Any, name: str, result: Any, count: Any, before: Any, after: Any) -> Any:
    """Call one of LLVM's intrinsics that touch only the first `count` cells of a pack."""
    counts = builder.insert_element(_COUNTS(None), count, _INDEX(0))
    mask = builder.icmp_signed(
        "<", _COUNTS(list(range(WIDTH))), _shuffle(builder, counts, counts, [0] * WIDTH)
    )
    arguments = [*before, _INDEX(8), mask, *after]
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.masked.{name}.v{WIDTH}f64.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), arguments)


@intrinsic
def load_some(typing_context: Any, array: Any, first: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return _masked(builder, "load", _VECTOR, values[2], [address], [_VECTOR(None)])

    return (_PACK(array, numba.int64, numba.int64), generate) if array.layout == "C" else None


@intrinsic
def store_some(typing_context: Any, array: Any, first: Any, count: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        _masked(builder, "store", ir.VoidType(), values[2], [values[3], address], [])

    signature = numba.void(array, numba.int64, numba.int64, _PACK)
    return (signature, generate) if array.layout == "C" else None


@intrinsic
def any_negative(typing_context: Any, pack: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        negative = builder.fcmp_ordered("<", values[0], _VECTOR(None))
        bits = builder.bitcast(negative, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return numba.boolean(_PACK), generate


def zero_below(value: Any, floor: float) -> Any:
    return value if value > floor else 0.0


@overload(zero_below)
def _zero_below_number(value, floor):  # type: ignore[no-untyped-def]
    return None if value == _PACK else lambda value, floor: value if value > floor else 0.0


_teach(zero_below, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, _VECTOR(None)))


# A number as a pack, and a pack moved one cell on, after the end of the pack before it.
spread = _elementwise(lambda b, x, _: x)
after = _elementwise(lambda b, x, y: _shuffle(b, x, y, range(WIDTH - 1, 2 * WIDTH - 1)))
