"""Measure the noise's spectrum.

The flattest blocks show it wherever the specimen has no power. At the lowest frequencies it always
has some, so there the spectrum is continued from those around them. The narrower the band that
the noise itself fills, the smaller is that part. In a dense scene it is all that the optics pass.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tiledmpg.aliases import Array
from tiledmpg.noise.model import Term
from tiledmpg.noise.threads import for_crops

_SIDE, _DEPTHS = 16, (8, 4, 1)
_FEWEST_BLOCKS = 100
# In cycles a pixel. Optics blur more along z, but planes lie further apart.
_COARSE, _FINE, _SPECIMEN_BAND = 0.13, 0.22, np.array([0.5, 0.35, 0.35])
_BEYOND_OPTICS = 0.42
_WHITE, _LEAST_SHARE_INSIDE = 0.15, 0.3
_FLAT, _BUSY = 0.3, 0.7  # quantiles of the blocks
_MOST_STRUCTURE_OF_ITS_OWN = 3.7
_MOST_RISE_INWARD = 1.5
_LEAST_CONTRAST, _CONTRAST_FOR_EACH_SD, _MOST_APART = 0.03, 0.8, 1.5
_SLACK, _SLACK_FOR_EACH_SD, _MOST_SD = 1.1, 0.3, 2
_LEAST_WEIGHT, _LEAST_WEIGHT_IN_SD, _SLIGHT = 0.04, 4, 3


def measure_spectrum(crops: Sequence[Array]) -> tuple[Term, ...]:
    """The terms of `NoiseModel.spectrum` from (z, y, x) crops. White noise has none."""
    depth = next(depth for depth in _DEPTHS if depth <= max(map(len, crops)))
    shape = (depth, _SIDE, _SIDE)
    large = [crop for crop in crops if all(np.greater_equal(crop.shape, shape))]
    parts = for_crops(functools.partial(_blocks, shape=shape), large)
    if sum(len(power) for power, *_ in parts) * depth < _FEWEST_BLOCKS:
        return ()
    power, own, around, contrast = map(np.concatenate, zip(*parts, strict=True))

    def group(low: float, high: float) -> Array:
        """Chosen by their surroundings, so that their own noise does not decide."""
        chosen = (around >= np.quantile(around, low)) & (around <= np.quantile(around, high))
        return np.asarray(
            chosen & (own < _MOST_STRUCTURE_OF_ITS_OWN * np.quantile(own[chosen], 0.25))
        )

    flat, busier = group(0, _FLAT), group(_FLAT, _BUSY)
    seen, beside = (power[chosen].mean(0, float) for chosen in (flat, busier))
    noise = _without_specimen(seen, beside, shape)
    # Shot noise follows light. If it follows the flattest blocks' own pattern, that is a dense
    # specimen and no smooth noise. The whiter the finest detail is, the less it takes to be sure.
    finest = power[flat].reshape(-1, depth, _SIDE**2)[
        ..., _radius(shape)[: _SIDE**2] > _BEYOND_OPTICS
    ]
    in_plane = _unevenness(finest.sum(axis=1))
    if np.median(contrast[flat]) > _LEAST_CONTRAST + _CONTRAST_FOR_EACH_SD * in_plane:
        if _unevenness(finest) < _WHITE and noise.mean() > _SLACK * finest.mean():
            noise = _nearly_white(seen, shape)
        else:
            outer = _without_specimen(seen, beside, shape, _BEYOND_OPTICS)
            noise = outer if noise.mean() > _MOST_APART * outer.mean() else noise
    # A block's frequencies and its neighbours overlap, so about one in four is independent.
    error = 4 / np.sqrt(np.count_nonzero(flat) * noise.size)
    least = max(_LEAST_WEIGHT, _LEAST_WEIGHT_IN_SD * error)
    terms = _terms(np.log(noise).reshape(shape), least)
    # A slight lack of low frequencies comes of taking out the specimen, and erring low costs most.
    weights = [weight for *_, weight in terms]
    return () if sum(weights) < 0 and min(weights) > -_SLIGHT * least else terms


@functools.cache
def _frequencies(shape: tuple[int, ...]) -> Array:
    """Along z, y and x, for each of a block's waves. As in the filter, none is zero."""
    along = [np.fft.fftfreq(side) + 0.5 / side * (side > 1) for side in shape]
    return np.reshape(np.meshgrid(*along, indexing="ij"), (3, -1))


def _radius(shape: tuple[int, ...]) -> Array:
    return np.asarray(np.hypot(*_frequencies(shape)[1:]))


def _lowest(shape: tuple[int, ...]) -> Array:
    return np.asarray((np.abs(_frequencies(shape).T) * shape < 1).all(axis=1))


def _blocks(crop: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """Each block's relative power; its structure and theirs around; its contrast."""
    places = np.ix_(*((np.arange(side) + 0.5) / side for side in shape))
    window = functools.reduce(np.multiply, (np.sin(np.pi * place) for place in places))
    taper = (window * np.exp(-1j * np.pi * sum(places))).astype(np.complex64)
    blocks = sliding_window_view(crop, shape)[:: shape[0], :: _SIDE // 2, :: _SIDE // 2]
    energy = np.sum(window**2)
    means = np.tensordot(blocks, window**2 / energy, 3)
    centred = blocks - means[..., None, None, None]
    radius, lowest = _radius(shape), _lowest(shape)
    # Taking out the mean leaves this share of the noise in the lowest waves, and all of the rest.
    left = np.sum(np.abs(taper - taper.sum() * window**2 / energy) ** 2) / energy
    with np.errstate(invalid="ignore", divide="ignore"):
        centred /= np.ptp(blocks, axis=(3, 4, 5), keepdims=True)
        waves = _waves(centred.astype(np.float32) * taper)
        power = (waves.real**2 + waves.imag**2).reshape(*means.shape, -1)
        # An object on the block's rim is cut by the window, and leaks into all frequencies.
        inside = power.mean(axis=-1) / energy / centred.var(axis=(3, 4, 5))
        power[..., lowest] /= left
        power /= power[..., radius > _FINE].mean(axis=-1, keepdims=True)
        own = power[..., radius < _COARSE].mean(axis=-1)
        around = np.exp(mean_around(np.log(own), 2))
    usable = np.isfinite(own) & np.isfinite(around) & (inside > _LEAST_SHARE_INSIDE)
    contrast = _contrast(centred[:, :, :, shape[0] // 2][usable].astype(np.float32))
    return power[usable], own[usable], around[usable], contrast


def _waves(blocks: Array) -> Array:
    """The Fourier transform along the last three axes. SciPy's is no faster, and slow to import."""
    z, y, x = (np.fft.fft(np.eye(side)).astype(np.complex64) for side in blocks.shape[-3:])
    in_plane = y @ (blocks.reshape(-1, len(x)) @ x).reshape(-1, len(y), len(x))
    return np.asarray(z @ in_plane.reshape(-1, len(z), y.shape[0] * len(x)))


def _contrast(blocks: Array) -> Array:
    """How much more of the finest detail there is where a (y, x) block is one sd brighter."""
    finest = np.diff(np.diff(blocks, 4, axis=1), 4, axis=2) ** 2
    light = blocks[:, 1:-3, 1:-1] + blocks[:, 2:-2, 1:-1] + blocks[:, 3:-1, 1:-1]
    light = light[..., :-2] + light[..., 1:-1] + light[..., 2:]
    light -= light.mean(axis=(1, 2), keepdims=True)
    scale = finest.mean(axis=(1, 2)) * light.std(axis=(1, 2))
    return np.asarray((finest * light).mean(axis=(1, 2)) / (scale + 1e-30))


def mean_around(values: Array, apart: int) -> Array:
    """The mean of those eight neighbours in the plane, `apart` away, that are finite."""
    padded = np.pad(values, ((0, 0), (apart, apart), (apart, apart)), constant_values=np.nan)
    rows, columns = values.shape[1:]
    places = set(itertools.product((0, apart, 2 * apart), repeat=2)) - {(apart, apart)}
    ring = np.array([padded[:, y : y + rows, x : x + columns] for y, x in sorted(places)])
    known = np.isfinite(ring)
    with np.errstate(invalid="ignore"):
        mean: Array = ring.sum(axis=0, where=known) / known.sum(axis=0)
    return mean


def _unevenness(power: Array) -> float:
    """The sd of the logarithm of some blocks' spectrum, as far as two halves of them agree."""
    halves = [np.log(half.sum(axis=0).ravel() + 1e-9) for half in np.array_split(power, 2)]
    return float(np.sqrt(max(np.cov(halves)[0, 1], 0)))


def _nearly_white(power: Array, shape: tuple[int, ...]) -> Array:
    """Only what next neighbours share, as on a scanner, read from beyond the optics."""
    _, y, x = np.cos(2 * np.pi * _frequencies(shape))
    waves, shown = np.transpose([np.ones_like(x), y, x]), _radius(shape) > _BEYOND_OPTICS
    weights = np.linalg.lstsq(waves[shown], np.log(power[shown] + 1e-9), rcond=None)[0]
    return np.asarray(np.exp(waves @ weights))


def _without_specimen(
    flat: Array, busier: Array, shape: tuple[int, ...], least_band: float = 0
) -> Array:
    """The noise in the spectrum of the flattest blocks.

    What busier blocks have in excess shows the specimen's own spectrum. In a dense scene the
    flattest hold some of it too: as much as explains their power at low frequencies.
    """
    squares = _frequencies(shape) ** 2
    lowest = _lowest(shape)
    flat = np.maximum(flat, 1e-6 * flat.max())
    specimen, share, band = busier / flat - 1, 0.0, _SPECIMEN_BAND
    for _ in range(6):
        hidden = lowest | (band**-2 @ squares < 1) | (_radius(shape) < least_band)
        shown = flat * np.maximum(1 - share * specimen, 0.25)
        noise = _continued(shown, hidden, shape)
        # A spectrum that varies much where it is seen may also do so where it is not.
        noise[hidden] *= np.exp(_SLACK_FOR_EACH_SD * min(np.log(shown[~hidden]).std(), _MOST_SD))
        inner = hidden & ~lowest
        share = np.sum(1 - _SLACK * noise[inner] / flat[inner]) / max(specimen[inner].sum(), 1e-9)
        share = np.clip(share, 0, 1)
        noise = np.minimum(noise, np.where(hidden, _SLACK, 1) * flat)
        filled = (squares @ noise / noise.sum() + 1e-9) / (squares.mean(axis=1) + 1e-9)
        band = _SPECIMEN_BAND * np.minimum(filled, 1)
    return np.asarray(noise)


def _continued(power: Array, hidden: Array, shape: tuple[int, ...]) -> Array:
    """Fill in what is hidden, as nearly as can be by a product of one curve along each axis."""
    z, y, x = np.ix_(*(2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(side)) for side in shape))
    roughness = z * y + z * x + y * x + 0.02 * (z + y + x)  # of each cosine in the logarithm
    logs = np.where(hidden, 0, np.log(power))
    pull = np.fft.ifftn(roughness * np.fft.fftn(logs.reshape(shape))).real.ravel()
    # A spectrum is the same backward, so half of it is solved for.
    half = np.flatnonzero(hidden[: hidden.size // 2])
    places, coupling = np.unravel_index(half, shape), np.fft.ifftn(roughness).real
    direct = coupling[tuple(np.subtract.outer(at, at) for at in places)]
    mirrored = coupling[
        tuple(np.add.outer(at, at) + 1 - n for at, n in zip(places, shape, strict=True))
    ]
    logs[half] = logs[-1 - half] = np.linalg.solve(direct + mirrored, -pull[half])
    return np.asarray(np.minimum(np.exp(logs), _MOST_RISE_INWARD * power[~hidden].max()))


def _terms(logs: Array, least: float) -> tuple[Term, ...]:
    """The cosines that add up to a log spectrum, without those that chance could give."""
    lags = np.rint(np.meshgrid(*(np.fft.fftfreq(n) * n for n in logs.shape), indexing="ij"))
    half_step = np.exp(1j * np.pi * np.tensordot(1 / np.array(logs.shape), lags, 1))
    weights = 2 * (np.fft.ifftn(logs) * half_step).real
    strong = np.abs(weights) > least
    found = zip(
        *lags[:, strong].astype(int).tolist(), weights[strong].round(3).tolist(), strict=True
    )
    return tuple(sorted(term for term in found if term[:3] > (0, 0, 0)))
