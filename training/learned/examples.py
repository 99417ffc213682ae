"""Examples for the learned step: a made-up recording, the filter's result, and the truth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tiledmpg.method.noise.local import MOST_RATIO
from tiledmpg.method.noise.missing import Padding
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.tune.search import Geometry, recipe_for, tune
from tiledmpg.method.tune.trials import denoise_crops
from training.learned.specimens import Space, scaled, specimen
from training.scenes import Array, Random, dense_scene, log_uniform, scene, sparse_scene

PLANE, VOLUME, THIN_STACK = (1, 224, 224), (48, 64, 64), (8, 112, 112)
_RECORDINGS_OF_A_SCENE = 2
# The least error would flatten a spot that is in doubt. Among spots, some of the data at their
# scale stays as it is, so that those can still be found and measured.
_KEPT_AMONG_SPOTS, _SPOT = 0.3, 1.4


class Example(NamedTuple):
    """All in photons. `removed` and `error` are from `filtered`, which is NaN where missing."""

    filtered: Array
    removed: Array
    error: Array
    spots: Array
    recipe: Recipe


def examples(seed: int, number: int, is_deep: bool) -> list[Example]:
    """The recordings of one scene."""
    rng = np.random.default_rng((seed, is_deep, number))
    odds = (0, 0.85, 0.15) if is_deep else (0.85, 0.07, 0.08)
    shape = (PLANE, VOLUME, THIN_STACK)[rng.choice(3, p=odds)]
    space, optics = _microscope(rng, shape, is_deep)
    if shape == PLANE and rng.random() < 0.25:
        kind = (scene, dense_scene, sparse_scene)[rng.choice(3, p=[0.85, 0.07, 0.08])]
        light = kind(rng, shape[1])[None]
    else:
        light = specimen(rng, space, optics)
    planes = rng.integers(2, shape[0] + 1) if shape == THIN_STACK else shape[0]
    return [_example(rng, light, space, optics, planes) for _ in range(_RECORDINGS_OF_A_SCENE)]


def _microscope(rng: Random, shape: tuple[int, ...], is_deep: bool) -> tuple[Space, Array]:
    """The grid, and the σ of the blur along each axis."""
    widths = (0.4, 1.3) if rng.random() < 0.6 else (1.2, 2.6 if is_deep else 3.6)
    spacing, optics = np.ones(3), np.full(3, log_uniform(rng, *widths))
    if shape[0] > 1:
        spacing[0] = (
            1 if is_deep and rng.random() < 0.5 else log_uniform(rng, 1, 6 if is_deep else 16)
        )
        optics[0] *= 1 if rng.random() < 0.35 else log_uniform(rng, 1, 4)
        optics[0] = max(optics[0], 0.35 * spacing[0])
        if shape == VOLUME and rng.random() < 0.12:  # resliced
            order = rng.permutation(3)
            spacing, optics = spacing[order], optics[order]
    return Space(shape, tuple(spacing)), optics


def _example(rng: Random, light: Array, space: Space, optics: Array, planes: int) -> Example:
    peak = log_uniform(rng, 3, 150) if rng.random() < 0.75 else log_uniform(rng, 0.5, 5000)
    noise = _noise_model(rng, space, peak)
    if rng.random() < 0.12:  # a glow with little in it
        glow = space.filtered(light, space.gaussian(log_uniform(rng, 2, 10)))
        light = scaled(glow) + log_uniform(rng, 0.05, 3)
    photons = light * np.float32(peak / max(light.mean(), 1))
    spots = np.zeros_like(photons)
    if rng.random() < 0.3:
        spots = _spots(rng, space, optics, noise.variance(photons))
    truth, noisy = _recorded(rng, (photons + spots)[:planes], noise)
    is_stated = rng.random() < 0.6
    coupling = [(1 / by if is_stated else 1.0) for by in space.spacing]
    geometry = Geometry((coupling[0] * (planes > 1), *coupling[1:]), planes)
    recipe = _tuned(rng, noisy, noise, geometry)
    (filtered,) = denoise_crops([noisy], recipe)
    if spots.any():
        truth += _KEPT_AMONG_SPOTS * ndimage.gaussian_filter(np.nan_to_num(noisy - truth), _SPOT)
    removed, error = (np.nan_to_num(each - filtered).astype("f2") for each in (noisy, truth))
    return Example(filtered, removed, error, spots[:planes].astype("f2"), recipe)


def _spots(rng: Random, space: Space, optics: Array, variance: Array) -> Array:
    """Single molecules, from just below what a matched filter finds to far above it."""
    if rng.random() < 0.7:
        optics = np.multiply(space.spacing, log_uniform(rng, 0.8, 2.0))
        optics[0] *= rng.choice([1, log_uniform(rng, 0.6, 2)])
    widths = (optics / space.spacing)[np.array(space.shape) > 1].clip(0.5)
    apart = log_uniform(rng, 7, 20) * widths.prod() ** (0.5 / len(widths))
    count = 1 + int(np.prod(space.shape) / apart ** len(widths))
    places = space.places(rng, count)
    snr = log_uniform(rng, 5, 12) * rng.lognormal(0, rng.uniform(0.2, 0.8), count)
    local = variance[*(places / space.spacing).astype(int).T]
    energy, light = np.prod(np.sqrt(np.pi) * widths), np.prod(np.sqrt(2 * np.pi) * widths)
    heights = snr * np.sqrt(local / energy) + snr**2 / energy / 3
    return space.filtered(space.dots(places, heights * light), space.gaussian(optics)).clip(0)


def _noise_model(rng: Random, space: Space, peak: float) -> NoiseModel:
    """In photons. Its noise is white, or spread by an amplifier or by interpolation."""
    read = (
        log_uniform(rng, 0.3, 2.5) if rng.random() < 0.7 else log_uniform(rng, 0.02, peak**0.5 * 2)
    )
    kind, correlation = rng.random(), np.zeros(3)
    if kind < 0.12:
        correlation[rng.choice([0, 1, 2, 2, 2])] = rng.uniform(0.05, 0.6)
    elif kind < 0.3:
        correlation = log_uniform(rng, 0.05, 0.8) * rng.uniform(0.8, 1, 3)
        correlation[0] *= rng.choice([0, 1])
    correlation[0] *= space.dimensions == 3
    white_share = rng.choice([0.01, rng.uniform(0, 0.6)]) * correlation.any()
    return NoiseModel(1, 0, read, tuple(correlation) if correlation.any() else (), white_share)


def _recorded(rng: Random, photons: Array, model: NoiseModel) -> tuple[Array, Array]:
    """The truth and a recording of it, which is less tidy than the model says."""
    gain, evenness = rng.lognormal(0, 0.025), log_uniform(rng, 1, 10)
    if rng.random() < 0.2:  # a multiplier's pulses, whose spread is part of the gain
        pulse = gain / (1 + 1 / evenness)
        shot = pulse * rng.gamma(rng.poisson(photons / pulse) * evenness) / evenness
    else:
        shot = gain * rng.poisson(photons / gain)
    read = rng.normal(0, model.read_noise * gain**0.5, photons.shape)
    if rng.random() < 0.25:
        is_noisy = rng.random(read.shape[1:]) < log_uniform(rng, 0.003, 0.05)
        read *= np.where(is_noisy, rng.lognormal(0.5, 0.35, is_noisy.shape), 1)
        read *= model.read_noise * gain**0.5 / read.std()
    noise = Spectrum.of(model).colour(shot - photons + read)
    sd = float(np.median(np.abs(noise))) * 1.5
    if rng.random() < 0.25:  # crosstalk that the fit missed
        for axis in (1, 2):
            noise += rng.uniform(-0.005, 0.015) * (
                np.roll(noise, 1, axis) + np.roll(noise, -1, axis)
            )
    for shape in ((*noise.shape[:2], 1), (noise.shape[2],)):
        noise += (rng.random() < 0.1) * rng.normal(0, sd * log_uniform(rng, 0.02, 0.15), shape)
    pair = np.stack([photons, photons + noise])
    if rng.random() < 0.06:  # hot pixels stay, and must do no harm around them
        is_hot = rng.random(noise.shape[1:]) < log_uniform(rng, 1e-4, 1e-3)
        pair = np.where(
            is_hot, pair[1] + (10 + 3 * photons + 5 * sd) * log_uniform(rng, 2, 50), pair
        )
    if rng.random() < 0.05:
        pair = np.minimum(pair, np.quantile(photons, 1 - log_uniform(rng, 0.002, 0.1)) + sd)
    if rng.random() < 0.08:
        pair[1][_missing(rng, noise.shape)] = np.nan
    return pair[0].astype("f4"), pair[1].astype("f4")


def _missing(rng: Random, shape: tuple[int, ...]) -> Array:
    """Lone pixels, or the padding of a sheared or stitched image."""
    if rng.random() < 0.3:
        return rng.random(shape) < log_uniform(rng, 0.002, 0.2)
    slant = rng.normal(size=3) * (rng.random(3) < 0.6) + (0, 0, 1e-3)
    along = np.tensordot(slant, np.indices(shape), 1)
    return along > np.quantile(along, rng.uniform(0.6, 0.9))


def _tuned(rng: Random, noisy: Array, noise: NoiseModel, geometry: Geometry) -> Recipe:
    """As the search finds it. In a large image, other places would have had their say too."""
    base, options = Recipe(noise, Padding()), MethodOptions()
    found = tune([noisy], base, geometry, options, rng.choice([1, 2**30]), MOST_RATIO)
    if rng.random() < 0.25:
        scale, smoothing = rng.lognormal(0, 0.25, 2) * (found.noise_scale, found.smoothing)
        found = replace(found, noise_scale=scale, smoothing=smoothing)
    return recipe_for(base, geometry, options, found)
