"""Fit a `NoiseModel` to crops of one channel, and say where it cannot be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.core.values import Array
from tiledmpg.method.noise.line import Camera, Points, fit_line, fit_one_level
from tiledmpg.method.noise.model import NoiseModel, findings, is_silent, with_line
from tiledmpg.method.noise.noisy_pixels import (
    share_of_noisy_pixels,
    spectrum_of_mending,
    without_noisy_pixels,
)
from tiledmpg.method.noise.readings import (
    CellNoise,
    are_of_one_level,
    ceiling_of,
    points_of,
    variation_of,
)
from tiledmpg.method.noise.spectrum import dct_matrix
from tiledmpg.method.noise.stripes import measure_stripes, without_stripes

_MOST_RATIO_TO_MEASURED = 1.5

_NO_NOISE = (
    "no noise was found to remove, so the image is returned unchanged. It looks like labels or a "
    "mask, or as if it was compressed (JPEG), denoised or much enlarged. Raw camera data gains most"
)
_GIVEN_FITS_BADLY = (
    "the noise model that was given fits badly: {}. Check the values, or leave them out"
)
_TOO_FEW = (
    "the noise model fits badly: too few pixels lie together to fit it. "
    "Give the camera's --gain, --offset and --read-noise"
)
_BLOCK = 8
_MOST_VARIANCE = 0.35  # a dither's is at most 1/4, and some of the result's own is left
_LEAST_RATIO, _FEWEST_SMOOTH = 1.12, 1000


class Sample(NamedTuple):
    """(z, y, x) crops with NaN for missing pixels, and their excess variance if a map tells it."""

    crops: Sequence[Array]
    excess: Sequence[Array | None]

    def mended(self, model: NoiseModel) -> list[Array]:
        """The crops without the model's stripes and noisy pixels."""
        return [
            without_noisy_pixels(without_stripes(crop, model, (0, 0, 0)), model, excess)
            for crop, excess in zip(*self, strict=True)
        ]


@dataclass(frozen=True)
class NoiseFit:
    """A model, the points that it was fitted to, and what the user should know.

    `ceiling` is how far above the line tiles may take this specimen's noise to rise.
    """

    model: NoiseModel
    points: Points = field(default_factory=lambda: Points(*np.empty((3, 0))))
    warnings: tuple[str, ...] = ()
    ceiling: float = 1.0


def fit_noise(sample: Sample, camera: Camera) -> NoiseFit:
    """Fit what `camera` leaves open."""
    cells = CellNoise(sample.crops)
    if not cells.variance[cells.is_measured].any():
        return _fit_from_differences(sample.crops, camera)
    if not cells.has_noise or is_jpeg(sample.crops):
        return _silent(camera)
    free, cells = _with_flaws(sample, cells)
    if is_dithered(sample.crops, free):
        return _silent(camera)
    points = points_of(cells)
    line = _line(cells, points, camera)
    # A camera that is given in full, and that the image bears out, is taken at its word.
    is_known = None not in astuple(camera) and not findings(free)
    model = line if is_known else with_line(free, line)
    return _held_against(NoiseFit(model, points, (), ceiling_of(cells, free)), free)


def check_model(free: NoiseFit, model: NoiseModel, warning: str = _GIVEN_FITS_BADLY) -> NoiseFit:
    """A model that is taken as given, with a `warning` if a sound `free` fit says otherwise."""
    fit = replace(free, model=model, warnings=())
    return fit if free.warnings else _held_against(fit, free.model, warning)


def _with_flaws(sample: Sample, cells: CellNoise) -> tuple[NoiseModel, CellNoise]:
    """The model that nothing constrains, and its readings. Mending noisy pixels changes both."""
    axes = 3 if any(len(crop) > 1 for crop in sample.crops) else 2
    stripes = {
        "row_noise": measure_stripes(sample.crops),
        "column_noise": measure_stripes([crop.swapaxes(1, 2) for crop in sample.crops]),
    }
    first = _model(cells, axes, stripes)
    share = share_of_noisy_pixels(cells, sample.mended(first), first)
    if not share and sample.excess[0] is None:
        return first, cells
    mended = sample.mended(replace(first, noisy_pixels=share))
    cells = CellNoise(mended, spectrum_of_mending(*sample, first))
    return _model(cells, axes, {**stripes, "noisy_pixels": share}), cells


def _model(cells: CellNoise, axes: int, flaws: Mapping[str, Any]) -> NoiseModel:
    terms, line = cells.spectrum.terms, _line(cells, points_of(cells), Camera())
    correlation = cells.spectrum.between_neighbours()[-axes:] if terms else ()
    model = replace(line, spectrum=terms, correlation=correlation, **flaws)
    return replace(model, variation=variation_of(cells, model))


def _line(cells: CellNoise, points: Points, camera: Camera) -> NoiseModel:
    if are_of_one_level(cells):
        return fit_one_level(points, camera, may_be_counts=not (cells.patches < 0).any())
    return fit_line(points, camera)


def _held_against(fit: NoiseFit, free: NoiseModel, warning: str = _GIVEN_FITS_BADLY) -> NoiseFit:
    """Warn if what the user gave is far from the free fit. It is then used just as it is."""
    given, level = fit.model, fit.points.level
    measured = free.variance(level)
    ratios = given.variance(level)[measured > 0] / measured[measured > 0]
    # The worse of two quantiles: a wrong offset shows in the dark, and a wrong gain in the light.
    low, high = np.quantile(ratios, [0.2, 0.8]) if ratios.size else (1.0, 1.0)
    ratio = low if low * high < 1 else high
    if not 1 / _MOST_RATIO_TO_MEASURED < ratio < _MOST_RATIO_TO_MEASURED:
        given = replace(given, variation=None)
        fault = (
            f"it may be too {'low' if ratio < 1 else 'high'}, with {ratio:.3g} times the measured "
            f"variance. The image suggests a gain of {free.gain:.3g}"
        )
    elif given.variation is None and findings(free).keys() - findings(given).keys():
        fault = f"in this image, {' and '.join(findings(free).values())}"
    else:
        return fit
    return replace(fit, model=given, warnings=(warning.format(fault),))


def _silent(camera: Camera) -> NoiseFit:
    model = NoiseModel(camera.gain or 0.0, camera.offset or 0.0, camera.read_noise or 0.0)
    return NoiseFit(model, warnings=(_NO_NOISE,) if is_silent(model) else ())


def _fit_from_differences(crops: Sequence[Array], camera: Camera) -> NoiseFit:
    """One variance at one level, for an image too small or too broken to hold cells."""
    steps = np.concatenate([np.diff(c, axis=axis).ravel() for c in crops for axis in range(3)])
    steps = np.abs(steps[np.isfinite(steps)])
    if steps.size < 16 or not np.median(steps):
        return _silent(camera)
    level = np.nanmean(np.concatenate([crop.ravel() for crop in crops]))
    variance = (np.median(steps) / 0.6745) ** 2 / 2
    points = Points(np.array([level]), np.array([variance]), np.array([0.2]))
    return NoiseFit(fit_line(points, camera), points, (_TOO_FEW,) * (None in astuple(camera)))


def is_jpeg(crops: Sequence[Array]) -> bool:
    """Whether fine detail was rounded away in blocks on JPEG's grid, and not between them."""
    on_grid, between = (_fine_detail(crops, start) for start in (0, _BLOCK // 2))
    if min(len(on_grid), len(between)) < _BLOCK**2:
        return False
    return bool(np.quantile(on_grid, 1 / 4) < 3 / 4 * np.quantile(between, 1 / 4))


def _fine_detail(crops: Sequence[Array], start: int) -> Array:
    """The size of the fine DCT terms in each block that varies along every row."""
    blocks = [np.empty((0, _BLOCK, _BLOCK))]
    for crop in crops:
        if min(crop.shape[1:]) >= _BLOCK + start:
            windows = sliding_window_view(crop[::_BLOCK], (_BLOCK, _BLOCK), axis=(1, 2))
            blocks.append(windows[:, start::_BLOCK, start::_BLOCK].reshape(-1, _BLOCK, _BLOCK))
    pixels, basis = np.concatenate(blocks), dct_matrix(_BLOCK)
    pixels = pixels[np.isfinite(pixels).all((1, 2)) & (np.diff(pixels) != 0).any(2).all(1)]
    is_fine = np.hypot(*np.indices((_BLOCK, _BLOCK))) > _BLOCK / 2
    return np.asarray(np.abs(basis @ pixels @ basis.T)[:, is_fine])


def is_dithered(crops: Sequence[Array], model: NoiseModel) -> bool:
    """Whether the noise is that faint, and sums of 2 x 2 pixels are smoother on the grid than off.

    The dither keeps the total of each such square. Noise knows no grid.
    """
    values = np.concatenate([crop[0, ::4, ::4].ravel() for crop in crops])
    if np.mean(model.variance(values) < _MOST_VARIANCE) < 1 / 2:
        return False
    on_grid, off_grid = (
        np.concatenate([_twists(crop[:4, start:, start:]) for crop in crops]) for start in (0, 1)
    )
    if (on_grid % 1).any() or np.count_nonzero(off_grid <= 1) < _FEWEST_SMOOTH:
        return False
    return bool(np.mean(on_grid <= 1) > _LEAST_RATIO * np.mean(off_grid <= 1))


def _twists(planes: Array) -> Array:
    """The sizes of the differences along y of those along x, between the sums of squares."""
    rows, columns = (size // 2 * 2 for size in planes.shape[1:])
    pairs = planes[:, 0:rows:2, :columns] + planes[:, 1:rows:2, :columns]
    twists = np.abs(np.diff(np.diff(pairs[..., ::2] + pairs[..., 1::2]), axis=1))
    return np.asarray(twists[np.isfinite(twists)])
