"""Kernels that take one pass over a view of any size, where NumPy would take several."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tiledmpg.core.arrays import Array, Shape
from tiledmpg.core.compiled.jit import kernel


class Strided(NamedTuple):
    """A (z, y, x) view whose rows are unbroken: all that it spans, and its steps in that."""

    flat: Array
    plane: int
    row: int

    @classmethod
    def of(cls, view: Array) -> "Strided":
        """Any other is copied, and so is one that may not be written."""
        if view.strides[2] != view.itemsize or min(view.strides) < 0 or not view.flags.behaved:
            view = view.copy()
        plane, row = (step // view.itemsize for step in view.strides[:2])
        span = (view.shape[0] - 1) * plane + (view.shape[1] - 1) * row + view.shape[2]
        flat = (
            view.ravel() if view.flags.c_contiguous else as_strided(view, (span,), (view.itemsize,))
        )
        return cls(flat, plane, row)


def are_counts(pixels: Array) -> bool:
    """Whether the kernels for counts take them. Each further dtype would be compiled anew."""
    return bool(pixels.dtype == np.uint16 and pixels.size)


@kernel
def to_photons(
    counts: Strided, origin: np.float32, scale: np.float32, shape: Shape, target: Strided
) -> None:
    """`(counts - origin) * scale`."""
    for z in range(shape[0]):
        for y in range(shape[1]):
            given = counts.flat[z * counts.plane + y * counts.row :]
            out = target.flat[z * target.plane + y * target.row :]
            for x in range(shape[2]):
                out[x] = (np.float32(given[x]) - origin) * scale


@kernel
def sum_planes(counts: Strided, shape: Shape, totals: Array) -> None:
    """The sum of each plane."""
    for z in range(shape[0]):
        total = np.int64(0)
        for y in range(shape[1]):
            given = counts.flat[z * counts.plane + y * counts.row :]
            for x in range(shape[2]):
                total += np.int64(given[x])
        totals[z] = total


@kernel
def subtract_photons(counts: Strided, photons: Strided, unit: np.float32, result: Array) -> None:
    """`counts - photons * unit`."""
    for z in range(result.shape[0]):
        for y in range(result.shape[1]):
            given = counts.flat[z * counts.plane + y * counts.row :]
            removed, out = photons.flat[z * photons.plane + y * photons.row :], result[z, y]
            for x in range(out.size):
                out[x] = np.float32(given[x]) - removed[x] * unit


@kernel
def take_pixels(
    image: Strided, planes: Array, rows: Array, columns: Array, run: tuple[int, int], result: Array
) -> None:
    """`image[np.ix_(planes, rows, columns)]`, and then zeros. In a `run`, columns count up."""
    for z in range(planes.size):
        for y in range(rows.size):
            given, out = image.flat[planes[z] * image.plane + rows[y] * image.row :], result[z, y]
            for start, stop in ((0, run[0]), (run[1], columns.size)):
                for x in range(start, stop):
                    out[x] = given[columns[x]]
            out[columns.size :] = 0
            given, out = given[columns[run[0]] :], out[run[0] : run[1]]
            for x in range(out.size):
                out[x] = given[x]
