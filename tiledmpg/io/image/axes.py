"""An image's axes, and the volume that the solver sees of them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from tiledmpg.core.values import Array, Shape, T, is_volume

LETTERS = "tczyx"
_THINNEST_PLANE = 8
# Meanings besides the letters `tczyx`.
POSITION, NOT_DEPTH, UNKNOWN = "p", "n", "?"

# Names for an axis whose meaning the file leaves open: any, a count of files, and probable frames.
UNNAMED, ACROSS_FILES, LIKELY_TIME = "(unnamed)", "(files)", "(frames)"

_COLOURS = "s sample samples rgb rgba color colour"
_WORDS = {
    "t": "t time times frame frames timepoint timepoints",
    "c": f"c ch channel channels {_COLOURS}",
    "z": "z depth slice slices",
    "y": "y height row rows",
    "x": "x width col cols column columns",
    POSITION: "pos position positions tile tiles mosaic scene series well field fov site "
    "angle view",
    NOT_DEPTH: "λ lambda wavelength wavelengths spectral spectrum emission excitation band bands "
    "energy lifetime phase polarization polarisation illumination exposure event cycle round "
    "repeat loop",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}


@dataclass(frozen=True)
class Axes:
    """One letter of `tczyx` for each axis of `shape`."""

    letters: str
    shape: Shape

    def size(self, letter: str) -> int:
        """The length of an axis; 1 if the image lacks it."""
        return self.along(letter, self.shape, 1)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.letters, self.shape, strict=True))

    @property
    def spatial(self) -> str:
        """The spatial letters, in the image's order."""
        return "".join(letter for letter in self.letters if letter in "zyx")

    @functools.cached_property
    def volume_order(self) -> str:
        """The axes that the solver takes as planes, rows and columns. A thin one goes first."""
        thinnest = min("zyx", key=self.size)
        is_thin = self.size(thinnest) < _THINNEST_PLANE
        return thinnest + "zyx".replace(thinnest, "") if is_thin else "zyx"

    @functools.cached_property
    def volume_shape(self) -> Shape:
        """The shape of one time point of one channel, in `volume_order`."""
        return tuple(self.size(letter) for letter in self.volume_order)

    @property
    def depth(self) -> int:
        """0 for a plane, 1 for a thin stack, and 2 for a volume."""
        return (self.volume_shape[0] > 1) + (is_volume(self.volume_shape[0]))

    def along(self, letter: str, values: Sequence[T], absent: T) -> T:
        return values[self.letters.index(letter)] if letter in self.letters else absent

    def to_volume(self, values: Sequence[T], absent: T) -> tuple[T, ...]:
        """The values in `volume_order`, from one for each axis."""
        by_letter = dict(zip(self.letters, values, strict=True))
        return tuple(by_letter.get(letter, absent) for letter in self.volume_order)

    def from_volume(self, values: Sequence[T], time: T, channel: T) -> tuple[T, ...]:
        """The inverse of `to_volume`."""
        by_letter = {"t": time, "c": channel, **dict(zip(self.volume_order, values, strict=True))}
        return tuple(by_letter[letter] for letter in self.letters)

    def clip_of(self, block: Array) -> Array:
        """A block of one channel, viewed as a volume for each time point."""
        full = block.reshape(block.shape + (1,) * (len(LETTERS) - block.ndim))
        return full.transpose(self._to_clip)[0, ...]

    def volume_of(self, block: Array) -> Array:
        """A block of one time point and channel, viewed as a volume."""
        return self.clip_of(block)[0, ...]

    def block_of(self, clip: Array) -> Array:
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


class NotDepth(str):
    """The name of an axis of which the file also says that it is not one of space."""

    __slots__ = ()


def meaning_of(name: object) -> str:
    """A letter of `tczyx`, `POSITION`, `NOT_DEPTH` or `UNKNOWN`."""
    if name in ("M", "P"):  # as bioio and nd2 have them; in small letters they are a matrix's
        return POSITION
    meaning = _MEANINGS.get(str(name).strip().lower(), UNKNOWN)
    return NOT_DEPTH if isinstance(name, NotDepth) and meaning in f"z{UNKNOWN}" else meaning


def axes_meaning(meaning: str, names: Sequence[object] | None) -> Shape:
    """The numbers of the axes that have a meaning."""
    return tuple(axis for axis, name in enumerate(names or ()) if meaning_of(name) == meaning)


def is_colour(name: object) -> bool:
    """Whether an axis counts the samples of a pixel."""
    return str(name).lower() in _COLOURS.split()
