"""What each axis of an image means."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from tiledmpg.errors import InputError

T = TypeVar("T")

LETTERS = "tczyx"
_ALIASES = {
    "time": "t",
    "frame": "t",
    "channel": "c",
    "channels": "c",
    "ch": "c",
    "s": "c",
    "rgb": "c",
}
_THINNEST_PLANE = 8
THIN_STACK = 8  # up to this many planes are treated more as a plane than as a volume


def letters_from_names(names: Iterable[object]) -> str | None:
    """Axis letters for dimension names such as ("time", "Y", "X"), if all are recognised."""
    letters = [_ALIASES.get(str(name).lower(), str(name).lower()) for name in names]
    known = all(len(letter) == 1 and letter in LETTERS for letter in letters)
    return "".join(letters) if known and len(set(letters)) == len(letters) else None


@dataclass(frozen=True)
class Axes:
    """One letter of `tczyx` for each axis of `shape`."""

    letters: str
    shape: tuple[int, ...]

    @classmethod
    def parse(cls, letters: str | None, shape: tuple[int, ...]) -> "Axes":
        """Check the letters, or guess them for two or three axes."""
        if not 2 <= len(shape) <= len(LETTERS) or 0 in shape:
            raise InputError(
                f"The image has shape {shape}. It needs 2 to 5 axes, none of them empty."
            )
        if letters is None:
            if len(shape) > 3:
                example = LETTERS[-len(shape) :]
                raise InputError(
                    f"The axes of shape {shape} are unknown. Name them, as in --axes {example}."
                )
            letters = "yx" if len(shape) == 2 else "yxc" if shape[-1] in (3, 4) else "zyx"
        chosen = letters.lower() if isinstance(letters, str) else ""
        if letters_from_names(chosen) != chosen or not {"y", "x"} <= set(chosen):
            raise InputError(
                f"axes must be different letters from tczyx, with y and x, not {letters!r}."
            )
        if len(chosen) != len(shape):
            raise InputError(
                f"axes {letters!r} names {len(chosen)} axes, but the shape is {shape}."
            )
        return cls(chosen, tuple(shape))

    def size(self, letter: str) -> int:
        """The length of an axis; 1 if the image lacks it."""
        return self.shape[self.letters.index(letter)] if letter in self.letters else 1

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by letter."""
        return dict(zip(self.letters, self.shape, strict=True))

    @property
    def spatial(self) -> str:
        """The spatial letters, in the image's order."""
        return "".join(letter for letter in self.letters if letter in "zyx")

    @property
    def volume_order(self) -> str:
        """The axes that the solver takes as planes, rows and columns. A thin one goes first."""
        thinnest = min("zyx", key=self.size)
        return (
            thinnest + "zyx".replace(thinnest, "")
            if self.size(thinnest) < _THINNEST_PLANE
            else "zyx"
        )

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """The shape of one time point of one channel, in `volume_order`."""
        return tuple(self.size(letter) for letter in self.volume_order)

    def to_volume(self, values: Sequence[T], absent: T) -> tuple[T, ...]:
        """From one value for each axis, those in `volume_order`."""
        by_letter = dict(zip(self.letters, values, strict=True))
        return tuple(by_letter.get(letter, absent) for letter in self.volume_order)

    def from_volume(self, values: Sequence[T], time: T, channel: T) -> tuple[T, ...]:
        """The inverse of `to_volume`."""
        by_letter = {"t": time, "c": channel, **dict(zip(self.volume_order, values, strict=True))}
        return tuple(by_letter[letter] for letter in self.letters)

    def volume_of(self, block: np.ndarray) -> np.ndarray:
        """A block of one time point and channel, viewed as a volume."""
        order = [
            self.letters.index(letter) for letter in self.volume_order if letter in self.letters
        ]
        rest = [axis for axis in range(block.ndim) if axis not in order]
        return block.transpose(*rest, *order).reshape(self.to_volume(block.shape, 1))

    def block_of(self, volume: np.ndarray) -> np.ndarray:
        """The inverse of `volume_of`."""
        order = "tc" + self.volume_order
        shape = self.from_volume(volume.shape, 1, 1)
        present = [order.index(letter) for letter in self.letters]
        absent = [axis for axis in range(len(order)) if axis not in present]
        return volume[None, None].transpose(*absent, *present).reshape(shape)

    def per_spatial_axis(self, name: str, value: object) -> dict[str, object]:
        """Spread one value over the spatial axes, or pair up one for each."""
        values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        if len(values) not in (1, len(self.spatial)):
            raise InputError(
                f"{name} takes one value, or one for each of the axes {self.spatial}; "
                f"got {len(values)}."
            )
        return dict(zip(self.spatial, values * len(self.spatial), strict=False))
