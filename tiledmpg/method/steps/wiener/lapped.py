"""The lapped Fourier transform of one line of a block, unrolled, with its matrices as constants.

The sine window turns each wave into the difference of two plain ones, half a cycle apart. Those
are even or odd about the middle of the line, and of its halves, so folding saves most products.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from tiledmpg.core.compiled.jit import intrinsic, subroutine
from tiledmpg.core.compiled.registers import FLOATS_IN_A_LINE, LANES
from tiledmpg.core.compiled.simd import FUSED, vector_address
from tiledmpg.core.values import Array

_LARGEST_SIDE = 32
# The strides of any block, in floats: constants spare the CPU's registers. They are odd in lines,
# to spread over the cache's sets.
X = LANES
Y = _LARGEST_SIDE * X + FLOATS_IN_A_LINE
Z = _LARGEST_SIDE * Y + 5 * FLOATS_IN_A_LINE


def lapped_matrix(size: int) -> Array:
    """The windowed transform of one axis: `size / 2` cosines, then as many sines, as rows."""
    position = (np.arange(size) + 0.5) / size
    phase = 2 * np.pi * np.outer(np.arange(size // 2) + 0.5, position)
    waves = np.concatenate([np.cos(phase), np.sin(phase)])
    return np.asarray(math.sqrt(2 / size) * waves * np.sin(np.pi * position))


def _factors(size: int) -> tuple[Array, Array]:
    """`lapped_matrix` as a product: differences, of plain sines and cosines."""
    half = size // 2
    phase = 2 * np.pi * np.outer(np.arange(half + 1), (np.arange(size) + 0.5) / size)
    plain = np.concatenate([np.sin(phase[1:]), np.cos(phase[:-1])]) / math.sqrt(2 * size)
    neighbours = np.zeros((size, size))
    neighbours[:half, :half], neighbours[half:, half:] = np.eye(half, k=-1), np.eye(half, k=1)
    return np.eye(size) - neighbours, plain


@dataclass(frozen=True)
class _Emitter:
    """Writes the code for products of constant matrices with lists of vectors."""

    builder: Any

    def times(self, matrix: Array, line: list[Any]) -> list[Any]:
        """Where rows are even or odd, they need only half of the folded line."""
        if (even := _even_rows(matrix)) is None:
            return [self._dot(row, line) for row in matrix.tolist()]
        half = len(line) // 2
        found: dict[int, Any] = {}
        for rows, folded in zip((even, ~even), self._fold(line[:half], line[::-1]), strict=True):
            results = self.times(matrix[rows, :half], folded)
            found |= dict(zip(np.flatnonzero(rows).tolist(), results, strict=True))
        return [found[row] for row in range(len(matrix))]

    def adjoint(self, matrix: Array, line: list[Any]) -> list[Any]:
        """Apply the transposed matrix, backwards."""
        if (even := _even_rows(matrix)) is None:
            return [self._dot(column, line) for column in matrix.T.tolist()]
        halves = (
            self.adjoint(matrix[rows, : len(line) // 2], [line[n] for n in np.flatnonzero(rows)])
            for rows in (even, ~even)
        )
        sums, differences = self._fold(*halves)
        return sums + differences[::-1]

    def _fold(self, first: list[Any], second: list[Any]) -> tuple[list[Any], list[Any]]:
        pairs, b = list(zip(first, second, strict=False)), self.builder
        return [b.fadd(*p, **FUSED) for p in pairs], [b.fsub(*p, **FUSED) for p in pairs]

    def _dot(self, row: list[float], line: list[Any]) -> Any:
        b = self.builder
        terms = [b.fmul(v, v.type(k), **FUSED) for k, v in zip(row, line, strict=True) if k]
        total = terms[0]
        for term in terms[1:]:
            total = b.fadd(total, term, **FUSED)
        return total


def _even_rows(matrix: Array) -> Any:
    """Which rows are even about their middle, if some are and all others are odd."""
    even, odd = (np.isclose(matrix, sign * matrix[:, ::-1]).all(axis=1) for sign in (1, -1))
    return even if even.any() and odd.any() and (even | odd).all() else None


def _analysis(emitter: _Emitter, line: list[Any]) -> list[Any]:
    differences, plain = _factors(len(line))
    return emitter.times(differences, emitter.times(plain, line))


def _synthesis(emitter: _Emitter, line: list[Any]) -> list[Any]:
    """The adjoint of `_analysis`."""
    differences, plain = _factors(len(line))
    return emitter.adjoint(plain, emitter.adjoint(differences, line))


def _codelet(transform: Callable[..., list[Any]], size: int, step: int) -> Any:
    """A compiled function that transforms `size` vectors, whose halves may lie apart."""

    @intrinsic
    def codelet(_: Any, work: Any, first: Any, second: Any, to: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            def places(start: Any, count: int) -> list[Any]:
                indices = (builder.add(start, start.type(n * step)) for n in range(count))
                address = functools.partial(vector_address, context, builder, work, values[0])
                return [address(index, LANES) for index in indices]

            sources = places(values[1], size // 2) + places(values[2], size // 2)
            results = transform(_Emitter(builder), [builder.load(p, align=1) for p in sources])
            for place, result in zip(places(values[3], size), results, strict=True):
                builder.store(result, place, align=1)

        return types.void(work, types.intp, types.intp, types.intp), generate

    return codelet


def _for_lines(transform: Callable[..., list[Any]], step: int) -> Callable[..., None]:
    of_8, of_16, of_32 = (_codelet(transform, size, step) for size in (8, 16, 32))

    @subroutine
    def transform_lines(
        work: Array, size: int, first: int, second: int, to: int, count: int, apart: int
    ) -> None:
        """Transform `count` lines that lie `apart`, from where their halves start `to` a place."""
        for shift in range(0, count * apart, apart):
            if size == 8:
                of_8(work, first + shift, second + shift, to + shift)
            elif size == 16:
                of_16(work, first + shift, second + shift, to + shift)
            else:
                of_32(work, first + shift, second + shift, to + shift)

    return transform_lines


analyse_x, analyse_y, analyse_z = (_for_lines(_analysis, step) for step in (X, Y, Z))
synthesise_x, synthesise_y, synthesise_z = (_for_lines(_synthesis, step) for step in (X, Y, Z))
