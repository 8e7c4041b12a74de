"""Copying eight rows into lanes, which is a transposition."""

from typing import Any

from llvmlite import ir
from numba import types

from daskmra.compiled.cache import inner
from daskmra.compiled.lanes import WIDTH, converted, intrinsic, scalars

# Each round shuffles pairs of vectors that lie so far apart, into two new ones. These are the
# shuffles for which processors have single instructions.
_ROUNDS = (
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)
_COLUMNS = (0, 2, 1, 3, 4, 6, 5, 7)


@inner
def gather(rows: Any, offsets: Any, count: int, out: Any) -> None:
    """Copy `count` values, eight or more, from the rows at eight offsets in bytes."""
    for column in range(0, count, WIDTH):
        column = min(column, count - WIDTH)
        _transpose(rows, scalars(offsets), column, out + column)


@intrinsic
def _transpose(context: Any, rows: Any, offsets: Any, column: Any, out: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        start, places, first, target = values
        number, stored = ir.IntType(64), ir.VectorType(start.type.pointee, WIDTH)
        start = builder.bitcast(builder.gep(start, [first]), ir.IntType(8).as_pointer())
        vectors = []
        for i in range(WIDTH):
            place = builder.gep(start, [builder.load(builder.gep(places, [number(i)]))])
            vector = builder.load(builder.bitcast(place, stored.as_pointer()), align=1)
            vectors.append(converted(builder, vector, out.item.vector))
        for apart, *masks in _ROUNDS:
            masks = [ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), mask) for mask in masks]
            vectors = [
                builder.shuffle_vector(
                    vectors[i & ~apart], vectors[i | apart], masks[i & apart > 0]
                )
                for i in range(WIDTH)
            ]
        for vector, place in zip(vectors, _COLUMNS, strict=True):
            builder.store(vector, builder.gep(target, [number(place)]), align=4)
        return context.get_dummy_value()

    return types.none(rows, offsets, types.int64, out), lower
