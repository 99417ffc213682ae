"""Made-up recordings of a scene: a detector's noise, and what labs do to images afterwards.

Each is a few planes of one experiment, which share their detector and their processing.
"""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import PIL.Image
from scipy import fft, ndimage
from skimage import restoration

from tiledmpg.method.noise.missing import Padding
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.tune.search import Geometry, Hyperparameters, recipe_for
from tiledmpg.method.tune.trials import denoise_crops
from training.scenes import Array, Random, labels, log_uniform, smooth_field

PLANES, SIDE, MARGIN = 4, 80, 8


class Recording(NamedTuple):
    """`noise` is None if there is nothing to remove. Its spectrum may be known to be white."""

    pixels: Array
    noise: Array | None = None
    is_white: bool = False


class Odds(NamedTuple):
    """The chance of a detector that counts photons, and of a camera that filters its pixels."""

    of_counting: float = 0.1
    of_filtering: float = 0.0


def recording(rng: Random, light: Array, odds: Odds) -> Recording:
    """Planes of `SIDE` pixels from a larger scene. Their outer `MARGIN` is not to be used."""
    is_starved, is_filtered = rng.random() < 0.06, rng.random() < odds.of_filtering
    photons = _views(rng, light) * log_uniform(rng, *((0.02, 2) if is_starved else (0.7, 40_000)))
    if rng.random() < 0.14:
        return Recording(_with_padding(rng, _without_noise(rng, photons)))
    shading = _shading(rng) if rng.random() < 0.22 else np.float32(1)
    haze = np.float32(0)
    if rng.random() < 0.06:
        haze = photons.max() * log_uniform(rng, 0.1, 3) * _shading(rng)
    # The noisy planes and their truth go through every step together.
    pair, is_white = _detected(rng, photons * shading + haze, is_starved, odds)
    pair = (pair - haze) / (shading if rng.random() < 0.8 else 1)
    filters = (_filtered_in_camera,) if is_filtered else _FILTERS
    for _ in range(1 if is_filtered else rng.choice(3, p=[0.5, 0.41, 0.09])):
        pair, is_white = filters[rng.integers(len(filters))](rng, pair), False
    pair = _with_tone_curve(rng, pair)
    if rng.random() < 0.75:
        step = float(np.std(pair[0] - pair[1])) * log_uniform(rng, 0.02, 2.2) + 1e-9
        pair[0] = np.rint(pair[0] / step) * step
    return Recording(_with_flaws(rng, pair), pair[0] - pair[1], is_white)


def _views(rng: Random, light: Array) -> Array:
    corners = rng.integers(0, len(light) - SIDE, (PLANES, 2))
    views = np.stack([light[y : y + SIDE, x : x + SIDE] for y, x in corners])
    if rng.random() < 0.3:  # a sample holds the brightest places, and empty ones
        floor = np.quantile(views, 0.02)
        shares = np.exp(-rng.exponential(2, (PLANES, 1, 1))).astype("f4")
        views = (floor + (views - floor) * shares).clip(0)
    return views.swapaxes(1, 2) if rng.random() < 0.5 else views


def _shading(rng: Random) -> Array:
    """Uneven light: a vignette, tiles of unlike exposure, or shadows."""
    depth, kind = rng.uniform(0.1, 1.1), rng.random()
    if kind < 0.35:
        logs = smooth_field(rng, SIDE, 20) * 0.4 + rng.uniform(-1, 1, (PLANES, 1, 1))
    elif kind < 0.9:
        side = int(log_uniform(rng, 30, 400))
        y, x = (np.arange(SIDE) + rng.integers(side, size=(2, PLANES, 1))) // side
        tiles = rng.uniform(-1.3, 1.3, (PLANES, 5, 5))
        logs = tiles[np.arange(PLANES)[:, None, None], y[:, :, None], x[:, None]]
    else:
        rows = ndimage.maximum_filter1d(rng.random((PLANES, SIDE)), rng.integers(2, 12)) > 0.96
        logs = -1.5 * np.expand_dims(rows, rng.integers(1, 3)) * np.ones((SIDE, SIDE))
    return np.exp(depth * logs).astype("f4")


def _detected(rng: Random, photons: Array, is_starved: bool, odds: Odds) -> tuple[Array, bool]:
    """What a detector gives and its mean, in photons; and whether its noise is white."""
    counts, kind = rng.poisson(photons).astype("f4"), rng.random()
    read = rng.standard_normal(photons.shape, np.float32)
    if rng.random() < odds.of_counting + 0.2 * is_starved:
        return np.stack([counts, photons]), True
    if kind < 0.65 and not is_starved:
        if rng.random() < 0.1:  # the pixels' own gains
            counts *= rng.normal(1, log_uniform(rng, 0.003, 0.03), counts.shape)
        read *= log_uniform(rng, 0.3, 4) if rng.random() < 0.8 else log_uniform(rng, 4, 60)
        if rng.random() < 0.3:
            is_noisy = rng.random(read.shape) < log_uniform(rng, 0.003, 0.1)
            read *= np.where(is_noisy, rng.lognormal(0.8, 0.5, read.shape), 1)
        return np.stack([counts + read, photons]), True
    evenness = log_uniform(rng, 1, 10)  # of a multiplier's pulses
    pair = np.stack([rng.gamma(counts * evenness) / evenness, photons]).astype("f4")
    if trails := kind > 0.77:
        lags = np.arange(6)
        tail = rng.uniform(0.05, 0.65) ** lags * np.cos(
            lags * rng.choice([0, 0, 1.5 * rng.random()])
        )
        axis = -1 if rng.random() < 0.7 else -2
        pair = ndimage.convolve1d(pair, tail / tail.sum(), axis, origin=-3)
    pair[0] += read * log_uniform(rng, 0.01, 1)
    if rng.random() < 0.4 + 0.3 * is_starved:
        pair = (pair - rng.uniform(0, 0.3)).clip(0)
    return pair, not trails


def _filtered(pair: Array, response: Callable[[Array, Array], Array]) -> Array:
    """By a response to (y, x) frequencies."""
    gain = response(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE))
    return fft.irfft2(fft.rfft2(pair) * gain.astype("f4"), (SIDE, SIDE))


def _smoothed(rng: Random, pair: Array) -> Array:
    sigmas = np.full(2, log_uniform(rng, 0.35, 1.6))
    if rng.random() < 0.25:
        sigmas[rng.integers(2)] *= rng.random()
    if rng.random() < 0.15:
        return ndimage.uniform_filter(pair, (1, 1, *[rng.integers(2, 4)] * 2))
    share = rng.uniform(0.3, 1) if rng.random() < 0.25 else 1
    return pair + share * (ndimage.gaussian_filter(pair, (0, 0, *sigmas)) - pair)


def _sharpened(rng: Random, pair: Array) -> Array:
    blurred = ndimage.gaussian_filter(pair, (0, 0, *[rng.uniform(0.7, 3)] * 2))
    return pair + log_uniform(rng, 0.3, 3) * (pair - blurred)


def _deconvolved(rng: Random, pair: Array) -> Array:
    sigma, floor = rng.uniform(0.7, 2), log_uniform(rng, 0.005, 0.3)

    def wiener(y: Array, x: Array) -> Array:
        optics = np.exp(-2 * (np.pi * sigma) ** 2 * (y**2 + x**2))
        return (1 + floor) * optics / (optics**2 + floor)

    return _filtered(pair, wiener)


def _deconvolved_iteratively(rng: Random, pair: Array) -> Array:
    """By Richardson and Lucy's method."""
    given = pair.clip(0) + pair[0].std() * log_uniform(rng, 0.02, 1) + 1e-6
    sigma = (0, 0, *[rng.uniform(0.8, 2)] * 2)
    estimate = ndimage.gaussian_filter(given, sigma) if rng.random() < 0.7 else given
    for _ in range(int(log_uniform(rng, 2, 15))):
        estimate = estimate * ndimage.gaussian_filter(
            given / ndimage.gaussian_filter(estimate, sigma), sigma
        )
    return estimate


def _resampled(rng: Random, pair: Array) -> Array:
    """Turned, enlarged, or both."""
    kind, order = rng.random(), rng.choice([0, 1, 3], p=[0.15, 0.55, 0.3])
    angle = rng.choice([0.03, 1]) * rng.uniform(-0.8, 0.8) if kind < 0.45 else 0
    zoom = np.full(2, rng.choice([log_uniform(rng, 1, 4.2), 2, 3]) if kind > 0.35 else 1.0)
    if rng.random() < 0.15:
        zoom[rng.integers(2)] = 1
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) / zoom
    result = np.empty_like(pair)
    for plane, shift in enumerate(rng.random((PLANES, 2)) * (zoom > 1 if not angle else 1)):
        offset = SIDE // 2 - turn.sum(1) * (SIDE // 2)
        for given, made in zip(pair[:, plane], result[:, plane], strict=True):
            ndimage.affine_transform(given, turn, offset + shift, None, made, order, "mirror")
    return result


def _shifted(rng: Random, pair: Array) -> Array:
    """Each plane by its own part of a pixel, as in deskewing, stitching and registering."""
    for axis in ([-1], [-2], [-1, -2])[rng.integers(3)]:
        pair = pair + rng.random((PLANES, 1, 1), np.float32) * (np.roll(pair, 1, axis) - pair)
    return pair


def _coloured(rng: Random, pair: Array) -> Array:
    """Any mild spectrum, as electronics or a scintillator give."""
    lags = [(0, 1), (1, 0), (0, 2), (2, 0), (1, 1), (1, -1), (0, 3), (3, 0), (0, 4), (4, 0)]
    scale = log_uniform(rng, 0.03, 0.3)
    weights = [rng.normal(0.3, 1) * scale * (rng.random() < 0.6) / np.hypot(*lag) for lag in lags]

    def response(y: Array, x: Array) -> Array:
        waves = (np.cos(2 * np.pi * (down * y + across * x)) - 1 for down, across in lags)
        return np.exp(sum(weight * wave for weight, wave in zip(weights, waves, strict=True)))

    return _filtered(pair, response)


def _low_passed(rng: Random, pair: Array) -> Array:
    """A plateau of any outline and steepness, with a shoulder or a rebound beyond it."""
    norm = log_uniform(rng, 0.9, 5)
    cutoffs, orders = np.sort(rng.uniform(0.06, 0.55, 2)), rng.uniform(2, 9, 2)
    share, floor = rng.choice([0, 1, rng.random()]), rng.choice([0, 1]) * rng.uniform(-0.3, 0.4)

    def response(y: Array, x: Array) -> Array:
        radius = (np.abs(y) ** norm + np.abs(x) ** norm) ** (1 / norm)
        inner, outer = (1 / (1 + (radius / c) ** n) for c, n in zip(cutoffs, orders, strict=True))
        return floor + (1 - floor) * (share * inner + (1 - share) * outer)

    return _filtered(pair, response)


def _demosaiced(rng: Random, pair: Array) -> Array:
    """A colour camera's pixels, interpolated and then mixed into one colour or into grey."""
    y, x = (np.indices((SIDE, SIDE)) + rng.integers(2, size=(2, 1, 1))) % 2
    mix = np.eye(3)[rng.integers(3)] + rng.choice([0, 0.2, 0.5]) * rng.uniform(-0.4, 1, 3)
    lobe = rng.choice([0, 1]) * rng.uniform(0.05, 0.25)  # of a cubic, and none if linear

    def between(frequency: Array) -> Array:
        return (1 + lobe) * np.cos(2 * np.pi * frequency) - lobe * np.cos(6 * np.pi * frequency)

    def square(y: Array, x: Array) -> Array:
        return (1 + between(y)) * (1 + between(x))

    def sensed(kept: Array) -> Array:
        """White balance amplifies the noise of one colour more than another's."""
        return kept * np.stack(
            [pair[1] + log_uniform(rng, 0.7, 1.8) * (pair[0] - pair[1]), pair[1]]
        )

    red, blue = (_filtered(sensed(kept), square) for kept in (y * x == 1, y + x == 0))
    green = _filtered(sensed(y != x), lambda y, x: 1 + (between(y) + between(x)) / 2)
    colours = np.stack([red, green, blue])
    if rng.random() < 0.6:  # cameras smooth the hue, and take the detail from the green
        blur = (0, 0, 0, *[log_uniform(rng, 0.6, 3)] * 2)
        colours = green + ndimage.gaussian_filter(colours - green, blur)
    return np.tensordot(mix / mix.sum(), colours, 1).astype("f4")


def _filtered_in_camera(rng: Random, pair: Array) -> Array:
    """A chain of small kernels, as in a colour camera: they smooth, sharpen, and add blotches."""
    kernels = [(rng.uniform(0.3, 1.25), rng.uniform(-0.2, 0.5)) for _ in range(rng.integers(1, 3))]
    if (kind := rng.random()) < 0.2:
        pair, kernels = _demosaiced(rng, pair), kernels[1:]
    elif kind < 0.7:  # the green pixels alone, and the kernel that fills their gaps
        pair = pair * 2 * ((np.indices((SIDE, SIDE)).sum(0) + rng.integers(2)) % 2).astype("f4")
        kernels = [(0.5, 0.0), *kernels[: rng.integers(3)]]
    sharpness = (rng.random() < 0.7) * log_uniform(rng, 0.3, 5), log_uniform(rng, 0.5, 1.6)
    blotches = (rng.random() < 0.55) * log_uniform(rng, 0.1, 1.5), log_uniform(rng, 1, 3.5)

    def response(y: Array, x: Array) -> Array:
        down, across = 1 - np.cos(2 * np.pi * y), 1 - np.cos(2 * np.pi * x)
        fine, wide = (
            np.exp(-2 * (np.pi * sigma) ** 2 * (y**2 + x**2)) for _, sigma in (sharpness, blotches)
        )
        gain = (1 + sharpness[0] * (1 - fine)) * (1 + blotches[0] * wide) / (1 + blotches[0])
        for sides, corners in kernels:
            gain = gain * (1 - sides * (down + across) / 2 + corners * sides * down * across)
        return gain

    return _filtered(pair, response)


def _leaked(rng: Random, pair: Array) -> Array:
    """A little of each pixel's signal reaches its neighbours, as in most real detectors."""
    shares = log_uniform(rng, 0.005, 0.06) * rng.random(2) * 2
    for axis, share in zip((-1, -2), shares, strict=True):
        pair = ndimage.convolve1d(pair, [share, 1 - 2 * share, share], axis)
    return pair


def _median_filtered(_: Random, pair: Array) -> Array:
    return ndimage.median_filter(pair, (1, 1, 3, 3))


_FILTERS = (
    *(_resampled,) * 6,
    *(_smoothed, _coloured, _low_passed, _demosaiced, _leaked) * 3,
    *(_shifted, _sharpened, _deconvolved) * 2,
    _demosaiced,
    _deconvolved_iteratively,
    _median_filtered,
)


def _with_tone_curve(rng: Random, pair: Array) -> Array:
    kind, (low, high) = rng.random(), np.quantile(pair[0, :, ::4], [0.001, 0.999])
    if kind < 0.07:
        lift = (high - low) * log_uniform(rng, 0.02, 0.5) + 1e-6
        pair = np.maximum(pair - low + lift, 0) ** rng.uniform(0.35, 0.8)
    elif kind < 0.11:  # the background was cut off
        pair = np.maximum(pair, np.quantile(pair[0], rng.uniform(0.01, 0.4)))
    return (-pair if rng.random() < 0.06 else pair).astype("f4")


def _with_flaws(rng: Random, pair: Array) -> Array:
    """The noisy planes, with what is neither specimen nor the noise to be measured."""
    pixels, sd = pair[0].astype(float), float(np.median(np.abs(pair[0] - pair[1]))) * 1.5
    for shape in ((PLANES, SIDE, 1), (PLANES, 1, SIDE)):
        if rng.random() < 0.06:
            pixels += rng.normal(0, sd * log_uniform(rng, 0.1, 3), shape)
    if rng.random() < 0.08:
        is_hot = rng.random(pixels.shape) < log_uniform(rng, 1e-4, 3e-3)
        pixels += is_hot * (sd + pixels.std()) * log_uniform(rng, 10, 300)
    if rng.random() < 0.1:
        pixels = np.minimum(pixels, np.quantile(pixels, 1 - log_uniform(rng, 0.002, 0.4)))
    if rng.random() < 0.05:
        chance = ndimage.gaussian_filter(
            rng.random(pixels.shape), (0, *[rng.choice([0, 0, 2])] * 2)
        )
        pixels[chance < np.quantile(chance, log_uniform(rng, 0.002, 0.4))] = np.nan
    return _with_padding(rng, pixels)


def _with_padding(rng: Random, pixels: Array) -> Array:
    """Where a plane ends, or a stitched image has no tile."""
    if rng.random() < 0.8:
        return pixels
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2
    fill = np.nan if rng.random() < 0.75 else np.nanquantile(pixels, rng.uniform(0, 0.3))
    for plane in pixels[: rng.integers(1, PLANES + 1)]:
        for _ in range(rng.integers(1, 3)):
            angle = rng.integers(4) * np.pi / 2 + (rng.random() < 0.4) * rng.random()
            plane[y * np.cos(angle) + x * np.sin(angle) > rng.uniform(-12, 30)] = fill
    return pixels


def _without_noise(rng: Random, photons: Array) -> Array:
    """Labels, masks, a clean rendering, JPEG, or a denoiser's result."""
    kind = rng.random()
    if kind < 0.1:
        numbers = labels(rng, 2 * SIDE)
        if rng.random() < 0.5:
            numbers = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
        return numbers.reshape(2, SIDE, 2, SIDE).swapaxes(1, 2).reshape(-1, SIDE, SIDE) * 1.0
    if kind < 0.16:
        smooth = ndimage.gaussian_filter(photons, (0, 1, 1))
        return 1.0 * np.digitize(
            smooth, np.quantile(smooth, np.sort(rng.random(rng.integers(1, 4))))
        )
    if kind < 0.26:
        # Sharp texture without noise is too like the same with a little.
        clean = ndimage.gaussian_filter(photons, (0, *[rng.uniform(0.7, 2.5)] * 2)).astype(float)
        step = (clean.max() + 1e-9) / log_uniform(rng, 50, 5000)
        return np.rint(clean / step) if rng.random() < 0.6 else clean
    photons = photons * log_uniform(rng, 3, 1500) / (photons.max() + 1e-9)
    camera = NoiseModel(1, 0, log_uniform(rng, 0.3, 3))
    raw = rng.poisson(photons) + rng.normal(0, camera.read_noise, photons.shape)
    if kind < 0.52:
        return _as_jpeg(rng, raw)
    result, gain = _denoised(rng, raw, camera), log_uniform(rng, 0.7, 20)
    result = (result * gain).astype(float)
    if rng.random() < 0.2:
        return np.rint(result + _ordered_dither(result.shape))
    return np.rint(result) if rng.random() < 0.6 else result


def _ordered_dither(shape: tuple[int, ...]) -> Array:
    """Bayer's matrix, of under half a count, with its ranks shifted from plane to plane."""
    ranks = np.zeros((1, 1), int)
    while len(ranks) < 8:
        ranks = np.block([[4 * ranks, 4 * ranks + 2], [4 * ranks + 3, 4 * ranks + 1]])
    z, y, x = np.indices(shape)
    return np.asarray(((ranks[y % 8, x % 8] + 39 * z) % 64 + 0.5) / 64 - 0.5)


def _as_jpeg(rng: Random, raw: Array) -> Array:
    low, high = np.quantile(raw, [0.001, 0.999])
    grey = ((raw - low) / (high - low) * rng.uniform(60, 255)).clip(0, 255).astype("u1")
    shift, file = rng.integers(0, 8, 2) * (rng.random() < 0.6), io.BytesIO()
    picture = PIL.Image.fromarray(np.roll(np.concatenate(grey), shift, (0, 1)))
    if rng.random() < 0.85:
        picture.save(file, "JPEG", quality=int(rng.integers(25, 94)))
    else:
        picture.save(file, "JPEG2000", irreversible=True, quality_layers=[rng.uniform(8, 30)])
    return np.roll(np.array(PIL.Image.open(file), float), -shift, (0, 1)).reshape(raw.shape)


def _denoised(rng: Random, raw: Array, camera: NoiseModel) -> Array:
    kind, sd = rng.random(), float(np.sqrt(camera.variance(raw.mean())))
    if kind < 0.15:
        weight = sd * rng.uniform(0.9, 2.5)
        return np.stack([restoration.denoise_tv_chambolle(p, weight, max_num_iter=50) for p in raw])
    if kind < 0.25:
        cutoff = sd * rng.uniform(0.9, 1.5)
        return np.stack([restoration.denoise_nl_means(p, 5, 4, cutoff, sigma=sd) for p in raw])
    smoothing = log_uniform(rng, 0.3, 1.6)
    blocks, scale = (int(rng.choice([8, 16, 32])), 0), log_uniform(rng, 0.56, 2.3)
    tuning = Hyperparameters(0.0, smoothing, 1.45 * smoothing, 1, blocks, scale)
    recipe = recipe_for(Recipe(camera, Padding()), Geometry((0, 1, 1), 1), MethodOptions(), tuning)
    return np.concatenate(denoise_crops(list(raw[:, None]), recipe))
