"""Made-up specimens in three dimensions, of any spacing. A plane is a specimen of depth one."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from training.scenes import Array, Random, log_uniform

_MOST_SEEDS = 150


class Space(NamedTuple):
    """A (z, y, x) grid that wraps around, and its spacing in units of the finest."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @property
    def extent(self) -> Array:
        return np.multiply(self.shape, self.spacing)

    @property
    def dimensions(self) -> int:
        return 2 + (self.shape[0] > 1)

    def frequencies(self, scales: Array | float = 1) -> list[Array]:
        along = (*map(fft.fftfreq, self.shape[:2]), fft.rfftfreq(self.shape[2]))
        scaled = zip(along, np.divide(scales, self.spacing), strict=True)
        return list(np.ix_(*((each * scale).astype("f4") for each, scale in scaled)))

    def gaussian(self, sigma: Array | float) -> Array:
        """The response of a blur."""
        return np.exp(-2 * np.pi**2 * sum(each**2 for each in self.frequencies(sigma)))

    def filtered(self, light: Array, response: Array) -> Array:
        return fft.irfftn(fft.rfftn(light.astype("f4")) * response, self.shape)

    def field(self, rng: Random, response: Array) -> Array:
        """A normal random field."""
        field = self.filtered(rng.standard_normal(self.shape, np.float32), response)
        return (field - field.mean()) / (field.std() + 1e-20)

    def smooth_field(self, rng: Random, length: float) -> Array:
        """One that varies over about `length`."""
        return self.field(rng, self.gaussian(min(length, self.extent.max() / 5)))

    def places(self, rng: Random, count: int) -> Array:
        return rng.random((count, 3)) * self.extent * (np.array(self.shape) > 1)

    def dots(self, places: Array, heights: Array) -> Array:
        """Each is shared out between the voxels around it."""
        below, beyond = np.divmod(places / self.spacing, 1)
        light = np.zeros(np.prod(self.shape))
        for corner in np.ndindex(2, 2, 2):
            index = np.ravel_multi_index((below + corner).astype(int).T, self.shape, "wrap")
            shares = np.where(corner, beyond, 1 - beyond).prod(1)
            light += np.bincount(index, heights * shares, light.size)
        return light.reshape(self.shape).astype("f4")


def specimen(rng: Random, space: Space, optics: Array) -> Array:
    """Light from 0 to about 1, under a blur with these σ along z, y and x."""
    density = np.zeros(space.shape, np.float32)
    for kind in rng.choice(len(_STRUCTURES), rng.choice([1, 1, 2, 2, 3])):
        part = _STRUCTURES[kind](rng, space).clip(0)
        if rng.random() < 0.7:
            part = part * _texture(rng, space) ** rng.uniform(0.1, 1)
        if rng.random() < 0.3:
            part = part * _islands(rng, space)
        part = space.filtered(part, space.gaussian(0.3))
        height = np.quantile(space.filtered(part, space.gaussian(optics))[:, ::3, ::3], 0.999)
        density += log_uniform(rng, 0.1, 1) * part.clip(0) / max(height, part.max() / 100, 1e-9)
    if rng.random() < 0.3:  # the specimen ends, or fades with depth
        density *= _islands(rng, space)
    if rng.random() < 0.6:  # a stain is made of molecules
        density += log_uniform(rng, 0.001, 0.1) * density.mean()
        spread = log_uniform(rng, 0.015, 0.13) / space.gaussian(optics * 2**0.5).mean() ** 0.5
        molecules = 1 / (spread**2 * np.average(density, weights=density) + 1e-9)
        density = rng.poisson(np.minimum(density * molecules, 1e9))
    light = scaled(space.filtered(density, _transfer(rng, space, optics)))
    if rng.random() < 0.06:
        return np.exp(-log_uniform(rng, 0.2, 3) * light)
    if rng.random() < 0.4:
        grain = space.field(rng, space.gaussian(optics * rng.uniform(0.5, 1)))
        light += log_uniform(rng, 0.003, 0.05) * grain * np.sqrt(light + 0.02)
    return light.clip(0) + (rng.random() < 0.7) * log_uniform(rng, 0.003, 0.5)


def scaled(light: Array) -> Array:
    light = light.clip(0).astype(np.float32)
    return light / max(np.quantile(light[:, ::3, ::3], 0.999), light.max() / 20, 1e-9)


def _transfer(rng: Random, space: Space, optics: Array) -> Array:
    """A blur that may be tilted, as in a light sheet, and may have haze."""
    z, y, x = space.frequencies()
    z = z + (rng.random() < 0.15) * rng.uniform(-1, 1) * x
    squares = sum((each * np.float32(by)) ** 2 for each, by in zip((z, y, x), optics, strict=True))
    transfer = np.exp(-2 * np.pi**2 * squares)
    if rng.random() < 0.5:
        share = np.minimum(np.sqrt(squares) / 0.42, 1)  # of an Airy disc's cut-off
        transfer = (np.arccos(share) - share * np.sqrt(1 - share**2)) * 2 / np.pi
    for haze in rng.uniform((1.5, 4), (3.5, 12))[rng.random(2) < 0.55]:
        transfer += log_uniform(rng, 0.2, 3) * np.exp(-2 * (np.pi * haze) ** 2 * squares)
    return transfer


def _fractal(rng: Random, space: Space) -> Array:
    along, direction = space.frequencies(), _directions(rng, space, 1)[0].astype("f4")
    squares = sum(each**2 for each in along)
    if rng.random() < 0.3:  # fibrous
        squares = squares + log_uniform(rng, 1, 30) * sum(map(np.multiply, along, direction)) ** 2
    knee, steepness = (
        log_uniform(rng, 0.008, 0.15),
        rng.uniform(0.8, 2.2) + space.dimensions / 2 - 1,
    )
    return space.field(rng, (1 + squares / knee**2) ** (-steepness / 2))


def _directions(rng: Random, space: Space, count: int) -> Array:
    directions = rng.normal(size=(count, 3)) * (np.array(space.shape) > 1)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _texture(rng: Random, space: Space) -> Array:
    """Grain, clouds, ridges or mottle."""
    field, kind = _fractal(rng, space), rng.random()
    if kind < 0.6:
        return np.exp(log_uniform(rng, 0.08, 1) * field)
    if kind < 0.75:
        return 0.1 + np.exp(-np.abs(field) * log_uniform(rng, 1, 8))
    return 1.1 + np.tanh((field - rng.normal()) * log_uniform(rng, 1, 10))


def _islands(rng: Random, space: Space) -> Array:
    field = space.smooth_field(rng, log_uniform(rng, 3, 25))
    inside = 0.5 + 0.5 * np.tanh((field - rng.uniform(-1, 1.5)) * log_uniform(rng, 2, 50))
    return inside + (rng.random() < 0.4) * log_uniform(rng, 0.005, 0.3)


def _puncta(rng: Random, space: Space) -> Array:
    count = 2 + int(space.extent.prod() / log_uniform(rng, 3, 40) ** space.dimensions)
    dots = space.dots(space.places(rng, count), rng.lognormal(0, rng.uniform(0.1, 1), count))
    return space.filtered(dots, space.gaussian(log_uniform(rng, 0.2, 2)))


def _filaments(rng: Random, space: Space) -> Array:
    """Random walks, from a few to a felt. They may be beaded, or run side by side."""
    length, apart = int(2 * log_uniform(rng, 5, 150)), log_uniform(rng, 1.5, 30)
    apart *= 1 + (space.dimensions == 3)
    count = 2 + int(min(2 * space.extent.prod() / apart ** (space.dimensions - 1), 1e5) / length)
    starts, flatness = space.places(rng, count), [rng.choice([1, 0.3]), 1, 1]
    phases = starts @ rng.normal(0, 1 / log_uniform(rng, 20, 200), (3, 3)) + rng.uniform(0, 7, 3)
    flow = np.sin(phases) * log_uniform(rng, 0.2, 20)
    turns = rng.normal(0, log_uniform(rng, 0.005, 0.25), (count, length, 3)).cumsum(1)
    flow = flow + _directions(rng, space, count)
    headings = (flow / np.linalg.norm(flow, axis=1, keepdims=True))[:, None] + turns
    headings *= np.multiply(flatness, np.array(space.shape) > 1)
    steps = headings / np.linalg.norm(headings, axis=2, keepdims=True) / 2
    beads = rng.lognormal(0, rng.choice([0, 0.5, 1.2]), (count, length))
    tapers = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** rng.random()
    heights = rng.lognormal(0, rng.uniform(0.3, 1.2), (count, 1)) * beads * tapers
    lines = space.dots((starts[:, None] + steps.cumsum(1)).reshape(-1, 3), heights.ravel())
    return space.filtered(lines, space.gaussian(log_uniform(rng, 0.1, 1.8)))


def _fibres(rng: Random, space: Space) -> Array:
    """A cytoskeleton: long, stiff fibres in a few families, of which some are bundles."""
    light, flat = np.zeros(space.shape, np.float32), np.array([rng.choice([1, 0.2]), 1, 1])
    for _ in range(rng.integers(1, 5)):
        length, apart = log_uniform(rng, 40, 250), log_uniform(rng, 2, 25) * (space.dimensions - 1)
        count = 1 + int(min(space.extent.prod() / apart ** (space.dimensions - 1), 3e4) / length)
        starts, bend = space.places(rng, count), log_uniform(rng, 0.001, 0.015)
        fan = log_uniform(rng, 0.001, 0.015) * rng.choice([-1, 1]) * (starts - space.extent / 2)
        scatter = log_uniform(rng, 0.04, 1.2) * _directions(rng, space, count)
        along = np.arange(-length / 2, length / 2, 0.5)[:, None, None]
        curves = bend * (_directions(rng, space, 1) + 0.5 * _directions(rng, space, count))
        headings = (_directions(rng, space, 1) + fan + scatter + along * curves) * flat
        headings *= np.array(space.shape) > 1
        places = starts + (headings / np.linalg.norm(headings, axis=2, keepdims=True) / 2).cumsum(0)
        waves = np.sin(along[..., 0] / rng.uniform(3, 20, count) + rng.uniform(0, 7, count))
        heights = rng.lognormal(0, rng.uniform(0.4, 1.2), count) * np.exp(
            0.5 * rng.random() * waves
        )
        heights *= np.cos(np.pi * along[..., 0] / length).clip(0)
        lines = space.dots(places.reshape(-1, 3), heights.ravel())
        lines = space.filtered(lines, space.gaussian(log_uniform(rng, 0.1, 1.6)))
        light += log_uniform(rng, 0.3, 1) * lines / (lines.std() + 1e-9)
    return light + log_uniform(rng, 0.05, 2) * light.mean()


def _sheets(rng: Random, space: Space) -> Array:
    """Folded membranes, or the network of tubes where two of those cross."""
    length, width = log_uniform(rng, 2.5, 15), log_uniform(rng, 0.5, 2.5)
    fields = (space.smooth_field(rng, length) - rng.normal() for _ in range(rng.integers(1, 3)))
    return np.exp(-sum((field * (length / width)) ** 2 for field in fields))


def _territories(rng: Random, space: Space, apart: float) -> tuple[Array, Array, Array]:
    """The number of the nearest of some seeds, the distance to it, and that to the border."""
    count = int(np.clip(space.extent.prod() / apart**space.dimensions, 2, _MOST_SEEDS))
    seeds = space.places(rng, 4 * count).reshape(count, 4, 3)
    for number in range(1, count):  # cells keep apart
        gaps = np.linalg.norm(seeds[number, :, None] - seeds[:number, 0], axis=2).min(1)
        seeds[number, 0] = seeds[number, gaps.argmax()]
    along = np.ix_(*(np.arange(n) * by for n, by in zip(*space, strict=True)))
    nearest, second = np.full((2, *space.shape), 1e9, np.float32)
    numbers = np.zeros(space.shape, np.int16)
    stretches = rng.lognormal(0, rng.uniform(0, 0.3), (count, 3))
    for number, (seed, stretch) in enumerate(zip(seeds[:, 0], stretches, strict=True)):
        shear = rng.normal(0, 0.25)
        z, y, x = (each - at for each, at in zip(along, seed, strict=True))
        parts = (z * stretch[0]) ** 2, (y * stretch[1]) ** 2 + ((x + shear * y) * stretch[2]) ** 2
        squares = np.add(*(each.astype("f4") for each in parts))
        np.minimum(second, np.maximum(nearest, squares), out=second)
        np.copyto(numbers, number, where=squares < nearest)
        np.minimum(nearest, squares, out=nearest)
    return numbers, np.sqrt(nearest), (np.sqrt(second) - np.sqrt(nearest)) / 2


def _cells(rng: Random, space: Space) -> Array:
    """Nuclei that may touch, hollow bodies, or the walls of a tissue."""
    apart, kind = log_uniform(rng, 10, 55), rng.random()
    numbers, distance, border = _territories(rng, space, apart)
    own = rng.lognormal(0, rng.uniform(0.05, 0.6), (2, numbers.max() + 1)).astype("f4")[:, numbers]
    walls = np.exp(-((border / log_uniform(rng, 0.5, 2)) ** 2))
    if kind < 0.3:
        return walls + log_uniform(rng, 0.01, 1) * own[0]
    wobble = rng.uniform(0, 0.05) * space.smooth_field(rng, apart / rng.uniform(4, 10))
    depth = apart * (rng.uniform(0.12, 0.65) * own[1] ** 0.4 + wobble) - distance
    depth = np.minimum(depth, border - rng.uniform(0, 1.5))
    inside = 0.5 + 0.5 * np.tanh(depth / log_uniform(rng, 0.4, 2.5))
    rim = np.exp(-((depth / log_uniform(rng, 0.6, 2.5)) ** 2))
    if kind < 0.55:
        return own[0] * (rim + rng.uniform(0, 0.5) * inside)
    return own[0] * inside * (1 + rng.choice([0, 1]) * rng.random() * rim)


def _layers(rng: Random, space: Space) -> Array:
    """Even shapes that hide each other."""
    light = np.full(space.shape, rng.choice([0, 1]) * rng.random(), np.float32)
    for _ in range(rng.integers(1, 5)):
        shape = space.smooth_field(rng, log_uniform(rng, 2, 15))
        light[shape > rng.uniform(0, 2)] = rng.random()
    return light


_STRUCTURES = (*(_filaments, _fibres, _cells) * 4, _texture, _texture, _puncta, _sheets, _layers)
