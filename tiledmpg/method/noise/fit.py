"""Fit a `NoiseModel` to crops of one channel, and say where it cannot be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.arrays import Array
from tiledmpg.method.noise.line import Camera, Points, fit_line, fit_one_level
from tiledmpg.method.noise.model import NoiseModel, findings, is_silent, with_line
from tiledmpg.method.noise.noisy_pixels import (
    share_of_noisy_pixels,
    spectrum_of_mending,
    without_noisy_pixels,
)
from tiledmpg.method.noise.processed import is_dithered, is_jpeg
from tiledmpg.method.noise.readings import Readings, are_of_one_level, points_of
from tiledmpg.method.noise.stripes import measure_stripes, without_stripes
from tiledmpg.method.noise.variation import ceiling_of, variation_of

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
    cells = Readings(sample.crops)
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


def _with_flaws(sample: Sample, cells: Readings) -> tuple[NoiseModel, Readings]:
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
    cells = Readings(mended, spectrum_of_mending(*sample, first))
    return _model(cells, axes, {**stripes, "noisy_pixels": share}), cells


def _model(cells: Readings, axes: int, flaws: Mapping[str, Any]) -> NoiseModel:
    terms, line = cells.spectrum.terms, _line(cells, points_of(cells), Camera())
    correlation = cells.spectrum.between_neighbours()[-axes:] if terms else ()
    model = replace(line, spectrum=terms, correlation=correlation, **flaws)
    return replace(model, variation=variation_of(cells, model))


def _line(cells: Readings, points: Points, camera: Camera) -> NoiseModel:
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
    """For an image too small or too broken to hold cells: one variance, at one level."""
    steps = np.concatenate([np.diff(c, axis=axis).ravel() for c in crops for axis in range(3)])
    steps = np.abs(steps[np.isfinite(steps)])
    if steps.size < 16 or not np.median(steps):
        return _silent(camera)
    level = np.nanmean(np.concatenate([crop.ravel() for crop in crops]))
    variance = (np.median(steps) / 0.6745) ** 2 / 2
    points = Points(np.array([level]), np.array([variance]), np.array([0.2]))
    return NoiseFit(fit_line(points, camera), points, (_TOO_FEW,) * (None in astuple(camera)))
