"""The lapped Fourier transform of one line of a block, unrolled, with its matrix as constants."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from tiledmpg.aliases import Array
from tiledmpg.compiled.jit import intrinsic, subroutine
from tiledmpg.compiled.simd import FUSED, vector_address


def lapped_matrix(size: int) -> Array:
    """The windowed transform of one axis: `size / 2` cosines, then as many sines, as rows."""
    position = (np.arange(size) + 0.5) / size
    phase = 2 * np.pi * np.outer(np.arange(size // 2) + 0.5, position)
    waves = np.concatenate([np.cos(phase), np.sin(phase)])
    matrix: Array = math.sqrt(2 / size) * waves * np.sin(np.pi * position)
    return matrix


def _times(builder: Any, matrix: Array, vectors: list[Any]) -> list[Any]:
    """A constant matrix times vectors, a column at a time so that the sums are independent."""
    totals = [builder.fmul(vectors[0], vectors[0].type(value)) for value in matrix[:, 0].tolist()]
    for column, vector in zip(matrix.T[1:].tolist(), vectors[1:], strict=True):
        products = [builder.fmul(vector, vector.type(value), **FUSED) for value in column]
        totals = [builder.fadd(a, b, **FUSED) for a, b in zip(totals, products, strict=True)]
    return totals


def _analysis(builder: Any, matrix: Array, line: list[Any]) -> list[Any]:
    """Cosines are odd about the middle and sines even, so folding the line halves the work."""
    half = len(line) // 2
    pairs = list(zip(line[:half], line[::-1], strict=False))
    cosines = _times(builder, matrix[:half, :half], [builder.fsub(*pair) for pair in pairs])
    return cosines + _times(builder, matrix[half:, :half], [builder.fadd(*pair) for pair in pairs])


def _synthesis(builder: Any, matrix: Array, line: list[Any]) -> list[Any]:
    """The adjoint of `_analysis`."""
    half = len(line) // 2
    odd = _times(builder, matrix[:half, :half].T, line[:half])
    pairs = list(zip(_times(builder, matrix[half:, :half].T, line[half:]), odd, strict=True))
    return [builder.fadd(*pair) for pair in pairs] + [builder.fsub(*pair) for pair in pairs[::-1]]


def _in_place(transform: Callable[..., list[Any]], size: int) -> Any:
    """A compiled function of (block, at, step) that transforms `size` vectors."""

    @intrinsic
    def codelet(_: Any, block: Any, at: Any, step: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            array, first, stride = values
            indices = (builder.add(first, builder.mul(stride, stride.type(n))) for n in range(size))
            places = [vector_address(context, builder, block, array, index) for index in indices]
            line = [builder.load(place, align=1) for place in places]
            results = transform(builder, lapped_matrix(size), line)
            for place, result in zip(places, results, strict=True):
                builder.store(result, place, align=1)

        return types.void(block, types.intp, types.intp), generate

    return codelet


def _for_lines(transform: Callable[..., list[Any]]) -> Callable[..., None]:
    of_8, of_16, of_32 = (_in_place(transform, size) for size in (8, 16, 32))

    @subroutine
    def transform_lines(
        block: Array, at: int, step: int, size: int, count: int, apart: int
    ) -> None:
        """Transform `count` lines, `apart` floats from each other, of `size` samples each."""
        for start in range(at, at + count * apart, apart):
            if size == 8:
                of_8(block, start, step)
            elif size == 16:
                of_16(block, start, step)
            else:
                of_32(block, start, step)

    return transform_lines


analyse, synthesise = _for_lines(_analysis), _for_lines(_synthesis)
