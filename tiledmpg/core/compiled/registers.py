"""Vectors of one register each, for kernels that hold many at once, and squares of them."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from tiledmpg.core.compiled.jit import inline, intrinsic
from tiledmpg.core.compiled.simd import makers, shuffle, vector_address


def _native_lanes() -> int:
    try:
        return 16 if binding.get_host_cpu_features().get("avx512f") else 8
    except RuntimeError:
        return 8


LANES = _native_lanes()
FLOATS_IN_A_LINE = 16  # of the cache
load, zeros = makers(LANES)

_INT32 = ir.IntType(32)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the CPU to bring `array[index]` into its second cache. The index may be out of bounds."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        vector = vector_address(context, builder, array, values[0], values[1], LANES)
        place = builder.bitcast(vector, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, _INT32(0), _INT32(2), _INT32(1)])

    return types.void(array, types.intp), generate


@inline
def prefetch_run(array: Any, start: int, count: int) -> None:
    """`prefetch` so many floats."""
    for index in range(start, start + count, FLOATS_IN_A_LINE):
        prefetch(array, index)


def _traded(builder: Any, vectors: list[Any], bit: int) -> list[Any]:
    """One round of a transposition: trade a bit of the vector's number for that of the lane's."""
    low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
    high = [source + bit for source in low]
    return [
        shuffle(builder, vectors[n & ~bit], vectors[n | bit], high if n & bit else low)
        for n in range(LANES)
    ]


@intrinsic
def transpose(_: Any, source: Any, rows: Any, shift: Any, target: Any, at: Any, step: Any) -> Any:
    """Transpose a square: lane `i` of `target[at + j * step]` is `source[rows[i] + shift + j]`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        starts = context.make_array(rows)(context, builder, values[1]).data
        vectors = []
        for lane in range(LANES):
            index = builder.add(builder.load(builder.gep(starts, [_INT32(lane)])), values[2])
            place = vector_address(context, builder, source, values[0], index, LANES)
            vectors.append(builder.load(place, align=1))
        for bit in range(LANES.bit_length() - 1):
            vectors = _traded(builder, vectors, 1 << bit)
        for j, vector in enumerate(vectors):
            index = builder.add(values[4], builder.mul(values[5], values[5].type(j)))
            place = vector_address(context, builder, target, values[3], index, LANES)
            builder.store(vector, place, align=1)

    return types.void(source, rows, types.intp, target, types.intp, types.intp), generate
