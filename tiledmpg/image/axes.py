"""An image's axes, and the volume that the solver sees of them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

T = TypeVar("T")

LETTERS = "tczyx"
_THINNEST_PLANE = 8
THIN_STACK = 8  # up to this many planes are treated more as a plane than as a volume


@dataclass(frozen=True)
class Axes:
    """One letter of `tczyx` for each axis of `shape`."""

    letters: str
    shape: tuple[int, ...]

    def size(self, letter: str) -> int:
        """The length of an axis; 1 if the image lacks it."""
        return self.along(letter, self.shape, 1)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by letter."""
        return dict(zip(self.letters, self.shape, strict=True))

    @property
    def spatial(self) -> str:
        """The spatial letters, in the image's order."""
        return "".join(letter for letter in self.letters if letter in "zyx")

    @functools.cached_property
    def volume_order(self) -> str:
        """The axes that the solver takes as planes, rows and columns. A thin one goes first."""
        thinnest = min("zyx", key=self.size)
        return (
            thinnest + "zyx".replace(thinnest, "")
            if self.size(thinnest) < _THINNEST_PLANE
            else "zyx"
        )

    @functools.cached_property
    def volume_shape(self) -> tuple[int, ...]:
        """The shape of one time point of one channel, in `volume_order`."""
        return tuple(self.size(letter) for letter in self.volume_order)

    @property
    def depth(self) -> int:
        """0 for a plane, 1 for a thin stack, and 2 for a volume."""
        return (self.volume_shape[0] > 1) + (self.volume_shape[0] > THIN_STACK)

    def along(self, letter: str, values: Sequence[T], absent: T) -> T:
        """From one value for each axis, that of one letter."""
        return values[self.letters.index(letter)] if letter in self.letters else absent

    def to_volume(self, values: Sequence[T], absent: T) -> tuple[T, ...]:
        """From one value for each axis, those in `volume_order`."""
        by_letter = dict(zip(self.letters, values, strict=True))
        return tuple(by_letter.get(letter, absent) for letter in self.volume_order)

    def from_volume(self, values: Sequence[T], time: T, channel: T) -> tuple[T, ...]:
        """The inverse of `to_volume`."""
        by_letter = {"t": time, "c": channel, **dict(zip(self.volume_order, values, strict=True))}
        return tuple(by_letter[letter] for letter in self.letters)

    def clip_of(self, block: np.ndarray) -> np.ndarray:
        """A block of one channel, viewed as a volume for each time point."""
        full = block.reshape(block.shape + (1,) * (len(LETTERS) - block.ndim))
        clip: np.ndarray = full.transpose(self._to_clip)[0]
        return clip

    def volume_of(self, block: np.ndarray) -> np.ndarray:
        """A block of one time point and channel, viewed as a volume."""
        volume: np.ndarray = self.clip_of(block)[0]
        return volume

    def block_of(self, clip: np.ndarray) -> np.ndarray:
        """The inverse of `clip_of`."""
        full = clip[None].transpose(self._from_clip)
        return full.reshape(full.shape[: len(self.letters)])

    @functools.cached_property
    def _to_clip(self) -> list[int]:
        letters = self.letters + "".join(a for a in LETTERS if a not in self.letters)
        return [letters.index(letter) for letter in "ct" + self.volume_order]

    @functools.cached_property
    def _from_clip(self) -> list[int]:
        return [self._to_clip.index(axis) for axis in range(len(LETTERS))]
