"""Fit a `NoiseModel` to crops of one channel.

A patch's fine detail is nearly all noise, and its variance is linear in the patch's mean whatever
the patch shows. Which patches to trust is judged on coarser coefficients than those measured: the
two are independent under noise, so the choice does not bias the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.noise.line import Camera, Points, fit_line, fit_one_level, misfit
from tiledmpg.noise.missing import Padding, measured_values
from tiledmpg.noise.model import ROUNDING_VARIANCE, NoiseModel, is_silent
from tiledmpg.noise.patches import (
    Patches,
    correlation_between_planes,
    cut_patches,
    has_block_grid,
    has_specks,
    saturation_level,
    without_outliers,
)
from tiledmpg.noise.spectrum import OBLIQUE, PATCH, RADIUS, Correlation, fit_spectrum, patch_power

_COARSE = (RADIUS > 0) & (RADIUS <= 2.5)
_MIDDLE = (RADIUS > 2.5) & (RADIUS <= 5)
_FINE = (RADIUS > 5) & (RADIUS <= 7.2) & OBLIQUE
_FINEST = RADIUS > 7.2

_FEWEST_PATCHES = 8
_LEVELS_OF_A_DRAWING = 8
_MOST_PHOTONS = 2e5  # more than the pixel of a camera holds
_SUSPECT_CORRELATION, _STRONG_CORRELATION = 0.18, 0.3
_NO_POINTS = Points(np.empty(0), np.empty(0), np.empty(0))

_NO_NOISE = (
    "no noise was found, so the image is returned unchanged: it is constant or noise-free, "
    "or so processed that the noise model fits badly"
)
_FITS_BADLY = "the noise model fits badly: {}. Raw camera data gives the best result"
_TOO_FEW = (
    "the noise model fits badly: too few pixels lie together to fit it. "
    "Give the camera's --gain, --offset and --read-noise"
)
_MOST_RATIO_TO_MEASURED = 1.5


@dataclass(frozen=True)
class NoiseFit:
    """A model, the points that it was fitted to, and what the user should know."""

    model: NoiseModel
    points: Points = _NO_POINTS
    warnings: tuple[str, ...] = ()


def fit_noise(crops: Sequence[Array], padding: Padding, camera: Camera) -> NoiseFit:
    """Fit what `camera` leaves open to (z, y, x) crops."""
    values = [measured_values(crop, padding) for crop in crops]
    patches = cut_patches(values)
    if len(patches.level) < _FEWEST_PATCHES:
        return _fit_from_differences(values, camera)
    whole_numbers = all(np.array_equal(crop, np.rint(crop), equal_nan=True) for crop in values)
    is_jpeg = whole_numbers and has_block_grid(values)
    if not is_jpeg and _is_noise_free(patches, values, whole_numbers):
        return _silent(camera)
    saturation = saturation_level(values)
    cleaned = without_outliers(values, saturation)
    if len((trusted := cut_patches(cleaned).varying()).level) >= _FEWEST_PATCHES:
        patches = trusted

    points, correlation, spectrum_misfit = _points_and_correlation(patches, values, saturation)
    strong = max(correlation[:3]) > _STRONG_CORRELATION
    along_z = correlation_between_planes(cleaned, _MIDDLE | _FINE if strong else _FINE | _FINEST)
    correlation = correlation._replace(z=along_z)
    axes = 3 if any(len(crop) > 1 for crop in crops) else 2
    is_one_level = _is_one_level(patches, points, correlation, values)

    def line(known: Camera) -> NoiseModel:
        return (fit_one_level if is_one_level else fit_line)(points, known)

    model = replace(
        line(camera),
        correlation=correlation[3 - axes : 3] if any(correlation[:3]) else (),
        white_share=correlation.white_share,
    )
    free = line(Camera())
    doubts = {
        "the image was JPEG-compressed": is_jpeg,
        "neighbouring pixels share their noise, as after resampling, compression or denoising": (
            max(correlation[:3]) > _SUSPECT_CORRELATION or spectrum_misfit > 0.25
        ),
        "the measured variance is far from the model's line": misfit(points, free) > 0.25,
        "the image has less noise than any camera gives, as after denoising": (
            _is_too_quiet(free, patches, points, whole_numbers)
        ),
    }
    if len(patches.level) < 200 and sum(crop.size for crop in values) > 10_000:
        return NoiseFit(model, points, _too_few(camera))
    if reason := next((text for text, applies in doubts.items() if applies), None):
        outcome = ", and is returned unchanged" if is_jpeg and is_silent(model) else ""
        return NoiseFit(model, points, (_FITS_BADLY.format(reason + outcome),))
    return NoiseFit(model, points, _contradictions(model, free, points))


def check_model(crops: Sequence[Array], padding: Padding, model: NoiseModel) -> NoiseFit:
    """A model that is taken as given, with a warning if a sound fit says otherwise."""
    free = fit_noise(crops, padding, Camera())
    found = () if free.warnings else _contradictions(model, free.model, free.points)
    return NoiseFit(model, free.points, found)


def _contradictions(given: NoiseModel, free: NoiseModel, points: Points) -> tuple[str, ...]:
    """A warning if what the user gave is far from the fit that was left free."""
    measured = free.variance(points.level)
    ratios = given.variance(points.level)[measured > 0] / measured[measured > 0]
    # The worse of two quantiles: a wrong offset shows in the dark, and a wrong gain in the light.
    low, high = np.quantile(ratios, [0.2, 0.8]) if ratios.size else (1.0, 1.0)
    ratio = low if low * high < 1 else high
    if 1 / _MOST_RATIO_TO_MEASURED < ratio < _MOST_RATIO_TO_MEASURED:
        return ()
    return (
        f"the noise model that was given fits badly: it may be too {'low' if ratio < 1 else 'high'}"
        f", with {ratio:.3g} times the measured variance. The image suggests a gain of "
        f"{free.gain:.3g}. Check the values, or leave them out",
    )


def _points_and_correlation(
    patches: Patches, values: Sequence[Array], saturation: float
) -> tuple[Points, Correlation, float]:
    """Each needs the other, so they are measured in turn. Also return the spectrum's misfit."""
    darkest = min(np.min(crop, where=np.isfinite(crop), initial=np.inf) for crop in values)
    correlation, spectrum_misfit = Correlation(), 0.0
    points = _binned(patches.level, patches.level, patches.band(_FINE | _FINEST), np.median)
    for _ in range(2):
        line = fit_line(points, Camera())
        correlation, spectrum_misfit = _fit_correlation(patches, line, correlation, darkest)
        points = _measure(patches, line, correlation, saturation) or points
    points = _measure(patches, fit_line(points, Camera()), correlation, saturation) or points
    return points, correlation, spectrum_misfit


def _is_one_level(
    patches: Patches, points: Points, correlation: Correlation, values: Sequence[Array]
) -> bool:
    """Whether these are counts whose patches differ in level by no more than their noise."""
    if any((crop < 0).any() for crop in values) or not patches.level.any():
        return False
    level, variance = patches.level.mean(), points.variance.mean()
    sd = np.sqrt(variance * patch_power(correlation)[0, 0]) / PATCH
    apart = np.abs(patches.level - level)
    tail = 5 * variance / level / PATCH**2  # few photons have a long one
    return bool(np.sqrt(np.mean(apart**2)) < 1.2 * sd and apart.max() < 5.5 * sd + tail)


def _is_too_quiet(model: NoiseModel, patches: Patches, points: Points, whole_numbers: bool) -> bool:
    """Whether the model needs more photons than a pixel holds, or little more than rounding."""
    if np.ptp(patches.level) ** 2 > _MOST_PHOTONS * model.variance(patches.level.max()):
        return True
    brightest = float(points.level[-1])
    return whole_numbers and model.variance(brightest) < 2 * ROUNDING_VARIANCE < brightest / 2


def _too_few(camera: Camera) -> tuple[str, ...]:
    """The warning for a poor sample, unless there was nothing to fit."""
    return (_TOO_FEW,) if None in astuple(camera) else ()


def _silent(camera: Camera) -> NoiseFit:
    model = NoiseModel(camera.gain or 0.0, camera.offset or 0.0, camera.read_noise or 0.0)
    return NoiseFit(model, warnings=() if model.gain or model.read_noise else (_NO_NOISE,))


def _fit_from_differences(values: Sequence[Array], camera: Camera) -> NoiseFit:
    """For an image too small or too broken to hold patches: one variance, at one level."""
    steps = np.concatenate([np.diff(v, axis=axis).ravel() for v in values for axis in range(3)])
    steps = np.abs(steps[np.isfinite(steps)])
    if steps.size < 16 or not np.median(steps):
        return _silent(camera)
    level = np.nanmean(np.concatenate([crop.ravel() for crop in values]))
    variance = (np.median(steps) / 0.6745) ** 2 / 2
    points = Points(np.array([level]), np.array([variance]), np.array([0.2]))
    return NoiseFit(fit_line(points, camera), points, _too_few(camera))


def _is_noise_free(patches: Patches, crops: Sequence[Array], whole_numbers: bool) -> bool:
    """Whether there are lit areas without any grain, and detail elsewhere is that of edges."""
    coarse, middle, fine = (patches.band(band) for band in (_COARSE, _MIDDLE, _FINE | _FINEST))
    span = np.ptp(np.quantile(patches.level, [0.01, 0.99]))
    varies = coarse + middle + fine > 1e-13 * patches.level**2 + 1e-10 * span**2
    smooth = ~varies | (fine < 1e-4 * coarse)
    if whole_numbers:
        # Rounding alone leaves some grain, but so little cannot come from a photon or more.
        rounded = (fine < 1.6 * ROUNDING_VARIANCE) & (patches.level > 0.5)
        smooth |= rounded & (middle < np.maximum(2 * ROUNDING_VARIANCE, 0.03 * coarse))
    floor = ~smooth & (fine > 0.6 * middle)
    grainy = floor & (middle > 0.1 * coarse)
    # Counted photons also leave areas of exact zeros, so those prove nothing.
    lit = varies | (patches.level != 0)
    detailed = np.count_nonzero(varies)
    is_drawn = len(np.unique(crops[0])) <= _LEVELS_OF_A_DRAWING
    if not lit.any() or smooth[lit].mean() > 0.2 or (is_drawn and smooth.mean() > 0.2):
        return bool(grainy.sum() <= 0.15 * detailed and floor.sum() <= 0.4 * detailed)
    return bool(smooth.mean() > 0.2 and floor.sum() <= 0.15 * detailed and not has_specks(crops))


def _expected(patches: Patches, line: NoiseModel) -> Array:
    # One photon in a patch is the least that it can show.
    return line.variance(patches.level).clip(max(line.gain**2 / PATCH**2, 1e-300))


def _without_bursts(patches: Patches, line: NoiseModel, detail: Array) -> Array:
    """False where detail is too strong for noise, allowing for the long tail of few photons."""
    expected = _expected(patches, line)
    limit = 1 + 7 * np.sqrt(0.06 + 2 * line.gain**2 / PATCH**2 / expected)
    return np.asarray(detail < limit * expected)


def _fit_correlation(
    patches: Patches, line: NoiseModel, known: Correlation, darkest: float
) -> tuple[Correlation, float]:
    """Fit the mean spectrum of the flattest patches."""
    expected = _expected(patches, line)
    detail = patches.band(_FINE | _FINEST) / patch_power(known)[_FINE | _FINEST].mean()
    # A patch of a few photons looks flat only when they happen to repel each other.
    usable = _without_bursts(patches, line, detail) & (detail > 0.05 * expected)
    usable &= expected > 0.2 * line.gain**2
    # One that varies by as much as it is lit shows an object in the dark.
    usable &= patches.band(RADIUS > 0) < 0.5 * (patches.level - darkest) ** 2
    if np.count_nonzero(usable) < 200:
        return known, 0.0
    relative = patches.power[usable] / expected[usable, None]
    structure = relative[:, ((RADIUS > 0) & (RADIUS < 2.1)).ravel()].mean(axis=1)
    flat = structure <= np.quantile(structure, 0.4)
    flat &= structure < 5 * np.median(relative[flat][:, _MIDDLE.ravel()].mean(axis=1))
    if np.count_nonzero(flat) < 80:
        return known, 0.0
    return fit_spectrum(relative[flat].mean(axis=0).reshape(PATCH, PATCH))


def _measure(
    patches: Patches, line: NoiseModel, correlation: Correlation, saturation: float
) -> Points | None:
    """The variance at each level, from the bands of each patch that hold no structure."""
    power, expected = patch_power(correlation), _expected(patches, line)
    if max(correlation[:3]) > _STRONG_CORRELATION:
        # Little of this noise is in the finest detail, so it is measured further in.
        coarse = patches.band(_COARSE) / power[_COARSE].mean()
        detail = patches.band(_MIDDLE | _FINE) / power[_MIDDLE | _FINE].mean()
        level = patches.level_seen_by(_MIDDLE | _FINE)
        usable = coarse < 20 * np.median(detail / expected) * expected
    else:
        middle, fine, finest = (
            patches.band(b) / power[b].mean() for b in (_MIDDLE, _FINE, _FINEST)
        )
        flat = middle < 2 * expected
        both = _FINE | _FINEST
        detail = np.where(flat, patches.band(both) / power[both].mean(), finest)
        level = np.where(flat, patches.level_seen_by(both), patches.level_seen_by(_FINEST))
        usable = flat | (fine < 3 * expected)
        usable = usable & _without_bursts(patches, line, detail) | _is_dim(patches, line, detail)
    # Near saturation, only the patches that happened to be quiet are left.
    relief = np.sqrt(np.maximum(patches.band(_COARSE) - expected, 0) * _COARSE.sum()) / PATCH
    brightest = patches.level + 3 * relief
    unclipped = usable & (brightest + 3 * np.sqrt(line.variance(brightest)) < saturation)
    usable = unclipped if np.count_nonzero(unclipped) >= _FEWEST_PATCHES else usable
    if np.count_nonzero(usable) < _FEWEST_PATCHES:
        return None
    # Sorting by a patch's own mean would sort the background by its noise, and flatten the line.
    alike = np.abs(patches.level - patches.surroundings) < 5 * np.sqrt(expected) / PATCH
    key = np.where(alike, patches.surroundings, patches.level)
    return _binned(key[usable], level[usable], detail[usable], np.mean)


def _is_dim(patches: Patches, line: NoiseModel, detail: Array) -> Array:
    """Patches of a few photons. Their bands move together, so none vouches for another."""
    few = _expected(patches, line) < line.gain**2
    return np.asarray(few & _without_bursts(patches, line, detail))


def _binned(key: Array, level: Array, variance: Array, average: Callable[[Array], Any]) -> Points:
    """Average in bins of equal count, and in narrower ones toward the rare bright end."""
    order = np.argsort(key, kind="stable")
    count = len(order)
    least = min(24, max(count // 3, 1))
    even = np.linspace(0, count, int(np.clip(count // least, 1, 16)) + 1).astype(int)
    tail = count - (count - even[-2]) // 2 ** np.arange(1, 12)
    edges = np.unique([*even, *tail[count - tail >= least]])
    groups = np.split(order, edges[1:-1])
    return Points(
        np.array([average(level[group]) for group in groups]),
        np.array([average(variance[group]) for group in groups]),
        np.array([0.6 / np.sqrt(len(group)) for group in groups]),
    )
