"""Made-up movies in which something happens, and what a result keeps of it."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tiledmpg import denoise
from tiledmpg.synthetic import SCMOS, photograph, specimen

PEAK_PHOTONS, CELL_RADIUS, CELL_PHOTONS, PARTICLE_PHOTONS = 15, 5, 10, 25


class Score(NamedTuple):
    """Of one result. The last three are shares of the events, and NaN without any.

    Attributes:
        error: The mean squared error, in dB.
        intensity: The largest change of any frame's total above the offset.
        height: What is kept at the time point of their arrival.
        early: What shows at the time point before it.
        area: What is kept of their sum, while they are above a tenth of the highest.
    """

    error: float
    intensity: float
    height: float
    early: float
    area: float


@dataclass(frozen=True)
class Movie:
    """Expected photons: of the `background`, and of the `events` that are added to it."""

    background: np.ndarray
    events: np.ndarray

    @classmethod
    def without_events(cls, frames: list[np.ndarray]) -> "Movie":
        """From its frames."""
        return cls(np.array(frames), np.zeros((len(frames), *frames[0].shape)))

    @property
    def axes(self) -> str:
        """Its letters."""
        return "tyx" if self.events.ndim == 3 else "tzyx"

    @functools.cached_property
    def noisy(self) -> np.ndarray:
        """What a camera records."""
        return photograph(self.background + self.events)

    def denoised(self, over_time: bool) -> np.ndarray:
        """In floats."""
        return denoise(self.noisy, axes=self.axes, dtype="float32", over_time=over_time)

    def score(self, result: np.ndarray) -> Score:
        """An event arrives where it first passes half of the highest."""
        error = (result - SCMOS.offset) / SCMOS.gain - self.background - self.events
        before, after = (
            (image - SCMOS.offset).reshape(len(image), -1).sum(axis=1, dtype=float)
            for image in (self.noisy, result)
        )
        is_on, is_active = (self.events > self.events.max() / by for by in (2, 10))
        arrivals = is_on[1:] & ~is_on[:-1]
        height = self.events[1:][arrivals].sum() or np.nan
        return Score(
            10 * np.log10(np.mean(error**2)),
            np.abs(after / before - 1).max(),
            1 + error[1:][arrivals].sum() / height,
            error[:-1][arrivals].sum() / height,
            1 + error[is_active].sum() / (self.events[is_active].sum() or np.nan),
        )


def blobs(shape: tuple[int, ...], centres: np.ndarray, radius: float, power: int) -> np.ndarray:
    """One image for each centre. A `power` of 1 gives Gaussian spots, and 3 gives flat cells."""
    places = np.ix_(*map(np.arange, shape))
    squares = [sum((p - c) ** 2 for p, c in zip(places, at, strict=True)) for at in centres]
    return np.exp(-((np.array(squares) / radius**2) ** power))


def movies(side: int, frames: int) -> Iterator[tuple[str, Movie]]:
    """Dim nuclei and puncta. Cells that change lie on a grid, so that they do not overlap."""
    rng, shape, times = np.random.default_rng(0), (side, side), np.arange(frames)
    wide = specimen((side + frames, side + frames), PEAK_PHOTONS)
    still, volume = wide[:side, :side], specimen((32, side // 2, side // 2), PEAK_PHOTONS)

    def moved(shifts: np.ndarray) -> Movie:
        shifted = (ndimage.shift(wide, -by, mode="mirror")[:side, :side].clip(0) for by in shifts)
        return Movie.without_events(list(shifted))

    yield "still", Movie.without_events([still] * frames)
    yield "still volumes", Movie.without_events([volume] * (frames // 2))
    yield "bleaching, 2% a frame", Movie.without_events([2 * still * 0.98**t for t in times])
    yield "drift, 0.2 pixels a frame", moved(np.outer(times, (0.12, 0.16)))
    yield "jitter, 2 pixels", moved(rng.normal(0, 2, (frames, 2)))

    grid = np.stack(np.mgrid[16:side:32, 16:side:32], axis=-1).reshape(-1, 2)
    cells = CELL_PHOTONS * blobs(shape, grid + rng.uniform(-5, 5, grid.shape), CELL_RADIUS, 3)
    since = times[:, None] - rng.integers(2, frames - 2, len(cells))
    for name, course in (
        ("cells flash by 50% for one frame", 0.5 * (since == 0)),
        ("cells brighten by 50% and stay", 0.5 * (since >= 0)),
        ("cells flash by 15% for one frame", 0.15 * (since == 0)),
        ("cells brighten by 15% and stay", 0.15 * (since >= 0)),
        ("calcium transients", 2 * (since >= 0) * np.exp(-np.abs(since) / 5)),
        ("faint ones, of 40%", 0.4 * (since >= 0) * np.exp(-np.abs(since) / 5)),
    ):
        yield name, Movie(still + cells.sum(axis=0), np.tensordot(course, cells, 1))
    for name, step in (("slow particles", 0.4), ("fast particles", 2.5), ("blinking spots", side)):
        paths = (grid + rng.normal(0, step, (frames, *grid.shape)).cumsum(axis=0)) % side
        spots = [PARTICLE_PHOTONS * blobs(shape, places, 2, 1).max(axis=0) for places in paths]
        yield name, Movie(still, np.array(spots))
    other = specimen(shape, PEAK_PHOTONS, seed=1)
    yield (
        "a cut to another scene",
        Movie(still, np.multiply.outer(times >= frames // 2, other - still)),
    )
