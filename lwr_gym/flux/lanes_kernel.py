"""Four table rows at once. Left to itself, LLVM evaluates a table one density at a time."""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

LANES = 4
# Hand-written instructions are neither bounds-checked nor interpreted: then the plain loop runs.
ENABLED = not (numba.config.BOUNDSCHECK or numba.config.DISABLE_JIT)

_INDEX = ir.IntType(64)
_PAIR, _FOUR = (ir.VectorType(ir.DoubleType(), size) for size in (2, LANES))


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    arrays = zip(signature.args[:3], arguments[:3], strict=True)
    table, u, out = (context.make_array(kind)(context, builder, a).data for kind, a in arrays)
    first = arguments[3]

    def address(array: Any, index: Any, offset: int, kind: Any) -> Any:
        element = builder.gep(array, [builder.add(index, _INDEX(offset))])
        return builder.bitcast(element, kind.as_pointer())

    def load(*place: Any) -> Any:
        return builder.load(address(*place), align=8)

    def shuffle(one: Any, other: Any, picks: list[int]) -> Any:
        return builder.shuffle_vector(one, other, ir.VectorType(ir.IntType(32), LANES)(picks))

    rows = [load(out, first, lane, _INDEX) for lane in range(LANES)]
    coefficients = []
    for power in (0, 2):  # transpose two columns at a time
        pairs = [load(table, row, power, _PAIR) for row in rows]
        even, odd = (shuffle(pairs[lane], pairs[lane + 2], [0, 1, 2, 3]) for lane in (0, 1))
        coefficients += [shuffle(even, odd, [0, 4, 2, 6]), shuffle(even, odd, [1, 5, 3, 7])]
    densities, total = load(u, first, 0, _FOUR), coefficients.pop()
    for coefficient in reversed(coefficients):
        product = builder.fmul(total, densities, flags=["contract"])
        total = builder.fadd(product, coefficient, flags=["contract"])
    builder.store(total, address(out, first, 0, _FOUR), align=8)


@intrinsic
def four_cubics(typing_context: Any, table: Any, u: Any, out: Any, first: Any) -> Any:
    """Replace the four row indices in `out` from `first` on by those rows' cubics at `u`."""
    if any(array.layout != "C" for array in (table, u, out)):
        return None
    return numba.void(table, u, out, numba.int64), _generate
