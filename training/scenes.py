"""Made-up specimens, as microscopes of any kind and magnification would show them."""

import numpy as np
from scipy import fft, ndimage

Array = np.ndarray
Random = np.random.Generator


def log_uniform(rng: Random, low: float, high: float) -> float:
    """A number between two, with each order of magnitude as likely."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def scene(rng: Random, side: int) -> Array:
    """Light from 0 to about 1, in a square plane."""
    fineness = int(rng.choice([1, 2, 3], p=[0.4, 0.45, 0.15]))
    size = side * fineness
    light = np.zeros((size, size), np.float32)
    for kind in rng.choice(len(_STRUCTURES), rng.integers(1, 4)):
        part = _STRUCTURES[kind](rng, size, fineness)
        if rng.random() < 0.5:
            part = part * _texture(rng, size, fineness) ** rng.uniform(0.2, 1)
        if rng.random() < 0.35:
            part = part * _islands(rng, size, fineness)
        light += log_uniform(rng, 0.1, 1) * _scaled(part)
    if rng.random() < 0.25:
        light *= _islands(rng, size, fineness)
    light = _through_optics(rng, _with_contrast(rng, _scaled(light), fineness), fineness)
    return _sampled(rng, light, fineness)


def dense_scene(rng: Random, side: int) -> Array:
    """One fine texture with no empty place. It is the hardest to tell from smoothed noise."""
    fineness = int(rng.choice([1, 2, 3], p=[0.2, 0.5, 0.3]))
    size, grain = side * fineness, fineness * log_uniform(rng, 1.9, 7)
    light = np.zeros((size, size), np.float32)
    for _ in range(rng.choice([1, 1, 2, 4])):
        light += _scaled(_grains(rng, size, grain * log_uniform(rng, 0.7, 1.4)))
    light *= np.exp(log_uniform(rng, 0.01, 0.3) * _fractal(rng, size, fineness))
    light = _with_contrast(rng, _scaled(light), fineness)
    if rng.random() < 0.5:
        light = _through_optics(rng, light, fineness)
    else:
        light = ndimage.gaussian_filter(light, fineness * rng.uniform(0.1, 0.5))
    return _sampled(rng, light, fineness)


def sparse_scene(rng: Random, side: int) -> Array:
    """Beads, molecules or a few fibres on an empty ground. Smoothed photons look much alike."""
    fineness = 2
    size, count = side * fineness, int(log_uniform(rng, 2e-4, 0.015) * side**2)
    heights = rng.lognormal(0, rng.choice([0, 1, 1]) * rng.random(), count)
    light = _dots(size, rng.uniform(0, size, (2, count)), heights)
    light = _scaled(ndimage.gaussian_filter(light, fineness * log_uniform(rng, 0.3, 2.5)))
    if rng.random() < 0.3:
        bodies = (_filaments, _cells)[rng.integers(2)](rng, size, fineness)
        is_there = smooth_field(rng, size, fineness * log_uniform(rng, 3, 20)) > rng.uniform(0, 1.5)
        light = light * rng.random() + _scaled(bodies * is_there)
    if rng.random() < 0.4:
        light = _through_optics(rng, light, fineness)
    else:
        light = ndimage.gaussian_filter(light, fineness * rng.uniform(0.3, 0.9))
    return _sampled(rng, light, fineness) + (rng.random() < 0.3) * log_uniform(rng, 1e-4, 0.05)


def labels(rng: Random, side: int) -> Array:
    """Numbered objects, which may touch."""
    numbers, distance = _territories(rng, side, log_uniform(rng, 3, 50))
    if rng.random() < 0.6:
        numbers = numbers * (distance < np.quantile(distance, rng.uniform(0.1, 0.95)))
    return numbers


def smooth_field(rng: Random, size: int, length: float) -> Array:
    """A normal random field that varies over about `length` pixels."""
    return _field(rng, size, np.exp(-2 * (np.pi * length * _radius(size)) ** 2 / 2))


def _sampled(rng: Random, light: Array, fineness: int) -> Array:
    """Decimated or binned."""
    if rng.random() < 0.3:
        return _scaled(light[::fineness, ::fineness])
    side = len(light) // fineness
    return _scaled(light.reshape(side, fineness, side, fineness).mean((1, 3)))


def _scaled(light: Array) -> Array:
    light = light.clip(0).astype(np.float32)
    return light / max(np.quantile(light[::3, ::3], 0.999), light.max() / 20, 1e-9)


def _radius(size: int, stretch: float = 1, angle: float = 0) -> Array:
    y, x = fft.fftfreq(size).astype("f4")[:, None], fft.rfftfreq(size).astype("f4")
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return np.hypot((cos * y + sin * x) * stretch, cos * x - sin * y)


def _angle(rng: Random) -> float:
    """Instruments and mounted specimens often lie along the axes."""
    return rng.integers(2) * np.pi / 2 if rng.random() < 0.3 else rng.uniform(0, np.pi)


def _field(rng: Random, size: int, amplitude: Array) -> Array:
    waves = rng.standard_normal((size, size + 2), np.float32).view(np.complex64) * amplitude
    waves[0, 0] = 0
    field = fft.irfft2(waves.astype(np.complex64), (size, size))
    return field / (field.std() + 1e-30)


def _fractal(rng: Random, size: int, fineness: int) -> Array:
    stretch = log_uniform(rng, 1, 6) if rng.random() < 0.3 else 1
    knee = log_uniform(rng, 0.004, 0.12) / fineness
    radius = _radius(size, stretch, _angle(rng))
    return _field(rng, size, np.hypot(radius / knee, 1) ** -rng.uniform(0.8, 2.2))


def _texture(rng: Random, size: int, fineness: int) -> Array:
    """Grain, clouds, ridges or mottle."""
    field, kind = _fractal(rng, size, fineness), rng.random()
    if kind < 0.55:
        return np.exp(log_uniform(rng, 0.05, 1) * field)
    if kind < 0.75:
        return 0.1 + np.exp(-np.abs(field) * log_uniform(rng, 1, 8))
    return 1.1 + np.tanh((field - rng.normal()) * log_uniform(rng, 1, 10))


def _islands(rng: Random, size: int, fineness: int) -> Array:
    field = smooth_field(rng, size, fineness * log_uniform(rng, 3, 30))
    inside = 0.5 + 0.5 * np.tanh((field - rng.uniform(-1.2, 1.5)) * log_uniform(rng, 2, 50))
    return inside + (rng.random() < 0.4) * log_uniform(rng, 0.005, 0.3)


def _dots(size: int, places: Array, heights: Array) -> Array:
    y, x = places.astype(int) % size
    return np.bincount(y * size + x, heights, size * size).reshape(size, size).astype("f4")


def _puncta(rng: Random, size: int, fineness: int) -> Array:
    count = int(log_uniform(rng, 3e-4, 0.08) * (size / fineness) ** 2)
    heights = rng.lognormal(0, rng.uniform(0.1, 1), count)
    dots = _dots(size, rng.uniform(0, size, (2, count)), heights)
    return ndimage.gaussian_filter(dots, fineness * log_uniform(rng, 0.2, 1.8), mode="wrap")


def _filaments(rng: Random, size: int, fineness: int) -> Array:
    count, length = int(log_uniform(rng, 4, 500)), int(2 * fineness * log_uniform(rng, 8, 200))
    heading = _angle(rng) + rng.normal(0, log_uniform(rng, 0.05, 5), (count, 1))
    heading = heading + rng.normal(0, log_uniform(rng, 0.005, 0.15), (count, length)).cumsum(1)
    places = np.cumsum([np.sin(heading), np.cos(heading)], axis=2) / 2
    places += rng.uniform(0, size, (2, count, 1))
    heights = rng.lognormal(0, 0.6, count).repeat(length)
    lines = _dots(size, places.reshape(2, -1), heights)
    return ndimage.gaussian_filter(lines, fineness * log_uniform(rng, 0.25, 1.5), mode="wrap")


def _territories(rng: Random, size: int, spacing: float) -> tuple[Array, Array]:
    """The number of the nearest of some seeds, and the distance to it."""
    count = max(int((size / spacing) ** 2), 2)
    places = rng.uniform(0, size, (2, count))
    if rng.random() < 0.2:  # packed or printed in rows
        places = (places // spacing + 0.5) * spacing + rng.normal(0, spacing / 20, places.shape)
    seeds = np.zeros((size, size), int)
    seeds[*(places.astype(int) % size)] = np.arange(1, count + 1)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    return seeds[*nearest], distance / spacing


def _cells(rng: Random, size: int, fineness: int) -> Array:
    """Nuclei, sheaths around fibres, or the walls of a tissue."""
    numbers, distance = _territories(rng, size, fineness * log_uniform(rng, 4, 60))
    own = rng.lognormal(0, rng.uniform(0.05, 0.6), (2, numbers.max() + 1))[:, numbers]
    distance = distance + rng.uniform(0, 0.06) * smooth_field(rng, size, 3 * fineness)
    edge, kind = (rng.uniform(0.15, 0.6) * own[1] ** 0.4 - distance), rng.random()
    walls = (numbers != np.roll(numbers, 1, 0)) | (numbers != np.roll(numbers, 1, 1))
    walls = ndimage.gaussian_filter(walls.astype("f4"), fineness * log_uniform(rng, 0.25, 1.5))
    walls /= walls.max() + 1e-9
    if kind < 0.4:
        return own[0] * (1 + np.tanh(edge * log_uniform(rng, 8, 100))) * (1 - rng.random() * walls)
    if kind < 0.6:
        ring = np.exp(-((edge * log_uniform(rng, 6, 30)) ** 4))
        return ring * own[0] ** 0.3 + rng.uniform(0, 0.4) * (edge < 0)
    return walls + log_uniform(rng, 0.01, 1) * own[0]


def _layers(rng: Random, size: int, fineness: int) -> Array:
    """Opaque shapes that hide each other, as in a section or on a surface."""
    light = np.full((size, size), rng.random(), np.float32)
    for _ in range(rng.integers(2, 7)):
        shade = rng.random() * np.exp(rng.uniform(0, 0.3) * _fractal(rng, size, fineness))
        shape = smooth_field(rng, size, fineness * log_uniform(rng, 1.2, 15))
        light = np.where(shape > rng.uniform(0, 1.5), shade, light)
    return light


def _grains(rng: Random, size: int, grain: float) -> Array:
    """Packed bodies with dark gaps between them, a sponge, or crowded granules."""
    kind = rng.random()
    if kind < 0.45:
        numbers, distance = _territories(rng, size, max(grain, 2))
        own = rng.lognormal(0, rng.uniform(0.05, 0.5), numbers.max() + 1)[numbers]
        return own * np.exp(-((distance / rng.uniform(0.4, 1)) ** rng.uniform(1.5, 5)))
    radius = _radius(size, rng.choice([1, 1, log_uniform(rng, 1, 2.5)]), _angle(rng)) * grain
    dip = 1 - rng.choice([0, 1]) * rng.random() * np.exp(-((radius / 0.3) ** 2))  # of packing
    field = _field(rng, size, dip / (1 + (radius / 0.6) ** rng.uniform(1.3, 4)))
    if kind < 0.6:
        return np.minimum(np.abs(field + rng.normal()) * rng.uniform(0.5, 2), 1) + rng.random()
    if kind < 0.8:
        return 1.05 + np.tanh((field - rng.normal(0, 0.6)) * log_uniform(rng, 0.3, 3))
    return np.exp(log_uniform(rng, 0.05, 0.7) * field)


def _striations(rng: Random, size: int, fineness: int) -> Array:
    """Muscle, a diatom or a grid."""
    y, x = np.indices((size, size), "f4", sparse=True)
    angle, period = _angle(rng), fineness * log_uniform(rng, 3, 25)
    light = np.ones((size, size), np.float32)
    for turn in (0, rng.uniform(1, 2))[: rng.integers(1, 3)]:
        phase = (y * np.cos(angle + turn) + x * np.sin(angle + turn)) * 2 * np.pi / period
        phase = phase + log_uniform(rng, 0.1, 10) * smooth_field(rng, size, 15 * fineness)
        light *= np.exp(log_uniform(rng, 0.2, 3) * np.cos(phase))
    return light


_STRUCTURES = (
    *(_puncta, _filaments, _texture) * 2,
    *(_cells,) * 4,
    _layers,
    _striations,
)


def _with_contrast(rng: Random, density: Array, fineness: int) -> Array:
    """Fluorescence, absorption, relief, or phase contrast."""
    kind = rng.random()
    if kind < 0.65:
        return density + (rng.random() < 0.7) * log_uniform(rng, 0.002, 0.5)
    if kind < 0.88:
        return np.exp(-log_uniform(rng, 0.1, 4) * density)
    if kind < 0.94:
        relief = density - np.roll(density, (fineness, rng.integers(-1, 2) * fineness), (0, 1))
    else:
        relief = ndimage.gaussian_filter(density, fineness * rng.uniform(1.5, 5)) - density
    return np.exp(log_uniform(rng, 0.1, 1.5) * relief.clip(-1, 1))


def _through_optics(rng: Random, light: Array, fineness: int) -> Array:
    stretch = log_uniform(rng, 1, 3) if rng.random() < 0.2 else 1
    radius = fineness * _radius(len(light), stretch, _angle(rng))
    sigma = log_uniform(rng, 0.15, 0.8) if rng.random() < 0.45 else log_uniform(rng, 0.7, 3)
    if rng.random() < 0.6:
        transfer = np.exp(-2 * (np.pi * sigma * radius) ** 2)
    else:
        share = np.minimum(radius * sigma / 0.42, 1)  # of an Airy disc's cut-off
        transfer = (np.arccos(share) - share * np.sqrt(1 - share**2)) * 2 / np.pi
    if rng.random() < 0.45:
        haze = np.exp(-2 * (np.pi * log_uniform(rng, 2, 20) * radius) ** 2)
        transfer = transfer + log_uniform(rng, 0.2, 6) * haze
    return fft.irfft2(fft.rfft2(light.astype("f4")) * transfer.astype("f4"), light.shape)
