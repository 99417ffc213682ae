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
from tiledmpg.noise.outliers import *
from tiledmpg.noise.spectrum import Spectrum
from tiledmpg.noise.colour import measure_spectrum
from tiledmpg.noise.points import measure_points
from tiledmpg.noise.local import measure_variation
from tiledmpg.noise.pixels import *
from tiledmpg.noise.stripes import *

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
    saturation = saturation_level(values)
    values = without_outliers(values, np.inf)
    rows, columns = measure_stripes(values), measure_stripes([v.swapaxes(1, 2) for v in values])
    if rows: values=[v-stripes(v,rows,0) for v in values]
    if columns: values=[v-stripes(v.swapaxes(1,2),columns,0).swapaxes(1,2) for v in values]
    def fit(values):
        terms = measure_spectrum(values)
        sp=Spectrum(terms)
        points, one = measure_points(values, sp, saturation)
        model = (fit_one_level if one else fit_line)(points, camera)
        model = replace(model, spectrum=terms,row_noise=rows,column_noise=columns,correlation=tuple(round(float(np.clip(sp.covariance(*l),-.9,.9)),2) for l in np.eye(3,dtype=int)) if terms else ())
        return replace(model, variation=measure_variation(values, model)), points
    model, points = fit(values)
    if share := share_of_noisy_pixels(values, model):
        model = replace(model, noisy_pixels=share)
        model, points = fit([v - stray_parts(v, model) for v in values])
        model = replace(model, noisy_pixels=share)
    return NoiseFit(model, points)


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


