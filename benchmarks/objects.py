"""What people measure: spots that are found and their heights, and nuclei that are told apart."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.feature import peak_local_max
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

from benchmarks.common import print_table
from tiledmpg import NoiseWarning, denoise
from tiledmpg.core.values import Array, Shape
from tiledmpg.synthetic import SCMOS, photograph

HEIGHTS, BACKGROUND, APART = (3, 5, 8, 12, 20, 50), 8, 17
SHAPES = ((1400, 1400), (102, 272, 272))
_MOST_FALSE, _NEAR = 0.05, 2.5
_BLURS = (1, 1.4, 2, 2.8, 4)

METHODS: dict[str, Callable[[Array], Array]] = {
    "raw": lambda raw: raw.astype(np.float32),
    "`--fast`": lambda raw: denoise(raw, axes="zyx"[-raw.ndim :], dtype="float32", fast=True),
    "default": lambda raw: denoise(raw, axes="zyx"[-raw.ndim :], dtype="float32"),
}


class Spots:
    """Gaussian spots of each of `HEIGHTS`, on an uneven glow."""

    def __init__(self, shape: Shape, width: float, seed: int = 0) -> None:
        rng, self.width = np.random.default_rng(seed), width
        sites = np.indices([side // APART for side in shape]).reshape(len(shape), -1).T
        self.places = (sites + 0.5) * APART + rng.uniform(-2, 2, sites.shape)
        self.heights = rng.choice(HEIGHTS, len(sites))
        glow = ndimage.gaussian_filter(rng.normal(size=shape), 12, mode="wrap")
        self.glow = BACKGROUND * np.exp(0.25 * glow / glow.std())
        self.photons = self.glow.copy()
        for place, height in zip(self.places, self.heights, strict=True):
            box, profile = self._profile(place)
            self.photons[box] += height * profile

    def _profile(self, place: Array) -> tuple[tuple[slice, ...], Array]:
        box = tuple(slice(int(at) - 5, int(at) + 7) for at in place)
        squares = sum((along - at) ** 2 for along, at in zip(np.ogrid[box], place, strict=True))
        return box, np.exp(-squares / (2 * self.width**2))

    def kept(self, image: Array) -> Array:
        """For each of `HEIGHTS`, the share that a fit of the true shape at the true place finds."""
        fitted = []
        for box, profile in map(self._profile, self.places):
            profile = profile - profile.mean()
            fitted.append(np.vdot(profile, image[box]) / np.vdot(profile, profile) / SCMOS.gain)
        shares = np.array(fitted) / self.heights
        return np.array([shares[self.heights == height].mean() for height in HEIGHTS])

    def recall(self, image: Array) -> float:
        """What a Laplacian of Gaussian finds at its best scale, while few finds are false."""
        return max(self._recall(*found(image, self.width * by)) for by in (0.7, 1, 1.3, 1.7))

    def _recall(self, finds: Array, _: Array) -> float:
        distances, spots = KDTree(self.places).query(finds)
        is_true = np.zeros(len(finds), bool)
        is_true[np.unique(np.where(distances < _NEAR, spots, -1), return_index=True)[1]] = True
        hits = np.cumsum(is_true & (distances < _NEAR))
        is_allowed = hits >= (1 - _MOST_FALSE) * (1 + np.arange(len(hits)))
        return hits.max(where=is_allowed, initial=0) / len(self.places)


def found(image: Array, sigma: float) -> tuple[Array, Array]:
    """The places of a detector's maxima and their strengths, the strongest first."""
    response = -ndimage.gaussian_laplace(image - image.mean(), sigma)
    places = peak_local_max(response, threshold_abs=0, exclude_border=3, p_norm=np.inf)
    return places, response[*places.T]


def spots() -> Iterator[list[object]]:
    """The last figure is the strongest find on the glow alone, over that in its raw data."""
    for shape in SHAPES:
        for width in (1.0, 1.4, 2.0):
            scene = Spots(shape, width)
            raw, empty = photograph(scene.photons), photograph(scene.glow, seed=1)
            strongest = [found(method(empty), width)[1][0] for method in METHODS.values()]
            for (name, method), false in zip(METHODS.items(), strongest, strict=True):
                result = method(raw)
                shares = (scene.recall(result), *scene.kept(result)[1:], false / strongest[0])
                yield [f"{len(shape)}D", width, name, *(f"{each:.0%}" for each in shares)]


def touching_nuclei(shape: Shape, seed: int) -> tuple[Array, Array]:
    """Their labels, and their light, which is about 1. Where two meet, both are flattened."""
    rng, centres, radius = np.random.default_rng(seed), [], 10
    for place in rng.uniform(0, shape, (np.prod(shape) // radius ** len(shape), len(shape))):
        if all(np.linalg.norm(place - other) > 1.75 * radius for other in centres):
            centres.append(place)
    distances, nearest = KDTree(centres).query(np.stack(np.indices(shape), -1), 2)
    radii, brightness = rng.uniform((0.9 * radius, 0.8), (1.2 * radius, 1.2), (len(centres), 2)).T
    own = nearest[..., 0]
    is_inside = (distances[..., 0] < radii[own]) & (np.diff(distances)[..., 0] > 1.5)
    chromatin = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    light = is_inside * brightness[own] * (1 + 0.15 * chromatin / chromatin.std())
    return is_inside * (1 + own), ndimage.gaussian_filter(light, 1)


def segmented(image: Array) -> Array:
    """By Otsu's threshold, and a watershed of the distance to the background."""
    inside = ndimage.binary_fill_holes(image > threshold_otsu(image))
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside), 1)
    seeds = np.zeros(image.shape, int)
    places = peak_local_max(depth, 6, threshold_abs=2, exclude_border=False)
    seeds[*places.T] = 1 + np.arange(len(places))
    return watershed(-depth, seeds, mask=inside)


def matched(labels: Array, truth: Array) -> float:
    """F1 of the objects that overlap a true one by enough, averaged over IoUs of 0.5 to 0.9."""
    both = np.zeros((labels.max() + 1, truth.max() + 1))
    np.add.at(both, (labels, truth), 1)
    overlaps = (both / (both.sum(0) + both.sum(1, keepdims=True) - both).clip(1))[1:, 1:]
    hits = [np.sum(overlaps > least) for least in (0.5, 0.6, 0.7, 0.8, 0.9)]
    return 2 * np.mean(hits) / sum(overlaps.shape)


def nuclei(shapes: tuple[Shape, ...] = ((512, 512), (64, 128, 128))) -> Iterator[list[str]]:
    """At 3 photons on a background of 0.3, as the mean of three scenes."""
    for shape in shapes:
        scores = []
        for seed in range(3):
            truth, light = touching_nuclei(shape, seed)
            raw = photograph(0.3 + 3 * light, seed=seed)
            blurs = [ndimage.gaussian_filter(raw.astype(np.float32), each) for each in _BLURS]
            images = [*(method(raw) for method in METHODS.values()), *blurs]
            scores.append([matched(segmented(image), truth) for image in images])
        ours, blurred = np.split(np.mean(scores, 0), [len(METHODS)])
        best = f"{blurred.max():.2f} (σ = {_BLURS[blurred.argmax()]})"
        yield [f"{len(shape)}D", *(f"{each:.2f}" for each in ours), best]


def main() -> None:
    """Print both tables."""
    warnings.simplefilter("ignore", NoiseWarning)
    print_table(["touching nuclei", *METHODS, "best blur"], nuclei())
    heights = (f"height of {each}" for each in HEIGHTS[1:])
    print_table(["spots", "σ", "data", "recall", *heights, "false spot"], spots())


if __name__ == "__main__":
    main()
