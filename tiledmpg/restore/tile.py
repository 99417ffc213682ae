"""Denoise one (z, y, x) tile by a recipe."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import Box, Shape, corner_of, grown, relative_to, shape_of, slabs, whole
from tiledmpg.compiled.arena import Arena
from tiledmpg.constant import constant_of
from tiledmpg.noise.detail import Rows
from tiledmpg.noise.kernels import VarianceLine
from tiledmpg.noise.local import EVEN, CellMap, LocalLevel
from tiledmpg.noise.maps import Maps
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.restore import kernels
from tiledmpg.restore.prepare import float_type, load_photons, prepare
from tiledmpg.restore.recipe import Adaptation, Recipe
from tiledmpg.restore.taps import blur_taps
from tiledmpg.restore.view_kernels import Strided, are_counts, subtract_photons
from tiledmpg.restore.wiener import Canvas, WienerFilter
from tiledmpg.solvers.fused import ABSENT, Solver, Workspace
from tiledmpg.solvers.layout_kernels import DATA, WEIGHT, U


class Pilot(NamedTuple):
    """The solver's result in photons, the pixels that it left out, and the filter's local level."""

    canvas: Canvas
    missing: Array | None
    ratios: CellMap


def restore_tile(
    pixels: Array,
    recipe: Recipe,
    origin: tuple[int, ...],
    keep: Box,
    arena: Arena,
    maps: Maps | None = None,
) -> Array:
    """The denoised `pixels[keep]`, as floats. `origin` is where the tile starts in the image."""
    is_idle = recipe.solver is None and not recipe.hot_pixels
    if (is_idle and maps is None) or stays_constant(pixels, recipe):
        return pixels[keep].astype(float_type(pixels))
    solved = grown(keep, recipe.solved_margins(alignment(recipe, origin, keep)), pixels.shape)
    prepared = prepare(pixels, recipe, origin, solved, maps)
    return smooth(*prepared, recipe, *seen_from(solved, origin, keep), arena)


def alignment(recipe: Recipe, origin: Shape, keep: Box) -> tuple[bool, ...]:
    """`Recipe.aligned`, for the part that is kept of a tile."""
    return recipe.aligned(tuple(np.add(origin, corner_of(keep))), shape_of(keep))


def seen_from(part: Box, origin: Shape, keep: Box) -> tuple[Shape, Box]:
    """The `origin` and `keep` of a part of a tile."""
    return tuple(np.add(origin, corner_of(part)).tolist()), relative_to(keep, corner_of(part))


def smooth(
    pixels: Array,
    missing: Array | None,
    recipe: Recipe,
    origin: Shape,
    keep: Box,
    arena: Arena,
    ratios: Sequence[CellMap] | None = None,
) -> Array:
    """`restore_tile` for prepared pixels. Their local noise is read, unless `ratios` tell it."""
    exact = float_type(pixels)
    if recipe.solver is None or (missing is not None and missing[keep].all()):
        return pixels[keep].astype(exact)
    if recipe.adaptation is not None:
        needed = grown(keep, recipe.pilot_reach(alignment(recipe, origin, keep)), pixels.shape)
        pilot = solve_pilot(pixels, missing, recipe, origin, arena, ratios, needed)
        return refine(pixels, pilot, recipe, origin, keep, arena)
    with np.errstate(over="ignore", invalid="ignore"):
        result = _solve_as_written(pixels, missing, recipe.solver, arena)[keep].astype(exact)
    return _with_missing(result, pixels, missing, keep)


@np.errstate(over="ignore", invalid="ignore")
def solve_pilot(
    pixels: Array,
    missing: Array | None,
    recipe: Recipe,
    origin: Shape,
    arena: Arena,
    ratios: Sequence[CellMap] | None = None,
    needed: Box | None = None,
) -> Pilot:
    """The first half of `smooth` for a recipe that adapts. It lies in the arena."""
    assert recipe.solver
    assert recipe.adaptation
    photons = recipe.adaptation.photons
    work = Workspace(recipe.solver, pixels.shape, np.float32, arena)
    work.u[..., work.columns :] = 0
    missing = load_photons(pixels, missing, photons, work.u, whole(pixels.shape))
    variance = photons.variance_line(recipe.noise)
    wide = _weigh(work, missing, recipe.adaptation, variance, origin, ratios)
    work.solve(needed)
    return Pilot(Canvas(work.data, work.u, work.columns), missing, wide)


@np.errstate(over="ignore", invalid="ignore")
def refine(
    pixels: Array,
    pilot: Pilot,
    recipe: Recipe,
    origin: Shape,
    keep: Box,
    arena: Arena,
) -> Array:
    """The second half, which uses up the pilot."""
    assert recipe.adaptation
    photons = recipe.adaptation.photons
    if recipe.refinement is None:
        removed = _solver_residual(pilot.canvas)[keep]
    else:
        variance, spectrum = photons.variance_line(recipe.noise), Spectrum.of(recipe.noise)
        wiener = WienerFilter(recipe.refinement, variance, spectrum, origin, pilot.ratios)
        removed = wiener.residual(pilot.canvas, pilot.missing, keep, arena)
    kept, unit = pixels[keep], np.float32(photons.unit)
    result = np.empty(removed.shape, float_type(pixels))
    if are_counts(kept):
        subtract_photons(Strided.of(kept), Strided.of(removed), unit, result)
    else:
        for part in slabs(result.shape):
            result[part] = subtract(kept[part], removed[part] * unit)
    return _with_missing(result, pixels, pilot.missing, keep)


def _with_missing(result: Array, pixels: Array, missing: Array | None, keep: Box) -> Array:
    if missing is not None:
        np.copyto(result, pixels[keep], where=missing[keep])
    return result


def _solver_residual(canvas: Canvas) -> Array:
    noisy, solved, _ = canvas
    np.subtract(noisy, solved, out=solved)
    kernels.finish_residual(noisy.ravel(), solved.ravel(), np.float32(1))
    return solved


def subtract(pixels: Array, removed: Array) -> Array:
    """Camera counts are subtracted in float32 whatever their dtype, so that all give one result."""
    if (exact := float_type(pixels)) == np.float32:
        return np.asarray(pixels.astype(np.float32, copy=False) - removed)
    result: Array = (rounded := pixels.astype(np.float32)) - removed
    is_count = (rounded == pixels) & (np.abs(result) < 2**17)
    if is_count.all():
        return result.astype(exact)
    return np.where(is_count, result, np.subtract(pixels, removed, dtype=exact))


def stays_constant(pixels: Array, recipe: Recipe) -> bool:
    """Whether pixels are all the same, and would come back so."""
    return (value := constant_of(pixels)) is not None and recipe.keeps(value)


def _solve_as_written(pixels: Array, missing: Array | None, solver: Solver, arena: Arena) -> Array:
    double = pixels.dtype.kind == "f" and pixels.dtype.itemsize > 4
    work = Workspace(solver, pixels.shape, np.float64 if double else np.float32, arena)
    tile = np.s_[..., : work.columns]
    work.data[tile] = pixels
    work.weight.fill(1)
    work.stiffness.fill(1)
    if missing is not None:
        work.data[tile][missing] = 0
        work.weight[tile][missing] = ABSENT
    np.maximum(work.data, solver.epsilon, out=work.u)
    work.solve()
    return work.u[tile]


def _weigh(
    work: Workspace,
    missing: Array | None,
    adaptation: Adaptation,
    variance: VarianceLine,
    origin: tuple[int, ...],
    ratios: Sequence[CellMap] | None,
) -> CellMap:
    """Fill the workspace from the photons in `work.u`, and return the filter's local level."""
    along_z, in_plane = map(blur_taps, adaptation.blur)
    layout = (work.layout[:3], work.columns, along_z, in_plane)
    tile = np.s_[..., : work.columns]
    values = (*variance, adaptation.photons.gaussian_variance, adaptation.smoothing)
    weighting = kernels.Weighting(*np.array(values, np.float32))
    # A spike stays in the result all the same, because only the residual is taken from the pixels.
    kernels.flatten_spikes(
        work.fields, work.data.ravel(), U * work.layout.size, work.layout[:3], weighting
    )
    near, wide = ratios or _local_ratios(work, missing, adaptation.local, variance, origin)
    kernels.blur(work.data.ravel(), work.u.ravel(), *layout)
    if missing is not None:
        # Average over the pixels that are there, or holes would get a dark rim.
        present, share = work.weight, work.stiffness
        present.fill(1)
        np.copyto(present[tile], 0, where=missing)
        kernels.blur(present.ravel(), share.ravel(), *layout)
        work.u /= np.maximum(share, 1e-6, out=share)
    fields = (work.u.ravel(), work.weight.ravel(), work.stiffness.ravel())
    kernels.adaptive_weights(*fields, weighting, *_by_row(near, work.u.shape))
    if missing is not None:
        np.copyto(work.weight[tile], ABSENT, where=missing)
    return wide


def _local_ratios(
    work: Workspace,
    missing: Array | None,
    local: LocalLevel | None,
    line: VarianceLine,
    origin: tuple[int, ...],
) -> list[CellMap]:
    """The variance over the line's, for the solver and for the filter."""
    if local is None:
        return [EVEN, EVEN]
    if missing is not None:
        np.copyto(work.weight, work.data)
        np.copyto(work.weight[..., : work.columns], np.nan, where=missing)
    start = (DATA if missing is None else WEIGHT) * work.layout.size
    rows = Rows(work.fields, start, work.layout[:3], work.columns)
    return local.ratios(rows, origin, line.at, 1.0)


def _by_row(ratios: CellMap, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """A full row for each row of cells, and where each row of pixels finds its own."""
    planes, rows, _ = ratios.values.shape
    numbers = ratios._replace(values=np.arange(planes * rows).reshape(planes, rows, 1))
    starts = shape[2] * numbers.at([np.arange(shape[0]), np.arange(shape[1])])
    widened = ratios.at([None, None, np.arange(shape[2])])
    return widened.astype(np.float32, copy=False).ravel(), starts.ravel()
