"""The layers of the two networks, and which cells each of them reads.

A network is a small U-Net. Its first level has cells of 2 pixels along each axis, and each further
level joins the cells 2n - 1 and 2n of the one before. All are anchored to the image.
"""

import enum
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tiledmpg.core.values import Shape


class Kind(enum.IntEnum):
    """Which cells a layer takes in."""

    OWN = 0
    AROUND = 1  # and the neighbours, for each feature by itself
    FINER = 2
    COARSER = 3


class Layer(NamedTuple):
    """Maps the features of the layer before it, and adds those of the layer `skip`, if any.

    The features that come from the pixels count as layer 0.
    """

    kind: Kind
    level: int
    width: int
    rectifies: bool = False
    skip: int | None = None


class Span(NamedTuple):
    """Cells or pixels along one axis; or along several, as arrays."""

    start: Any
    stop: Any

    def read_by(self, kind: Kind) -> "Span":
        """The cells of the layer before that go into these."""
        start, stop = self
        return {
            Kind.OWN: self,
            Kind.AROUND: Span(start - 1, stop + 1),
            Kind.FINER: Span(2 * start - 1, 2 * stop - 1),
            Kind.COARSER: Span((start + 1) // 2, stop // 2 + 1),
        }[kind]


@dataclass(frozen=True)
class Design:
    """A network's shape.

    Attributes:
        axes: 2 for planes, and 3 for volumes.
        window: The pixels along each axis that a cell reads, and corrects: 4 or 6.
        widths: The features at each level.
        blocks: Those of each level, on the way down and up again. With "n" a cell sees its
            neighbours, and with "o" only its own features. A capital is twice as wide inside.
        levelling: Over how many cells to each side the sum of a correction is gathered, and then
            taken back.
    """

    name: str
    axes: int
    window: int
    widths: Shape
    blocks: tuple[str, ...]
    levelling: int

    @property
    def overlap(self) -> int:
        """How many pixels a window goes past its cell."""
        return self.window // 2 - 1

    @property
    def grid(self) -> int:
        return int(2 ** len(self.widths))

    @functools.cached_property
    def layers(self) -> list[Layer]:
        layers, latest, bottom = [Layer(Kind.OWN, 0, self.widths[0])], {0: 0}, len(self.widths) - 1
        for stage, blocks in enumerate(self.blocks):
            level = bottom - abs(bottom - stage)
            if stage:
                kind = Kind.FINER if stage <= bottom else Kind.COARSER
                layers.append(Layer(kind, level, self.widths[level], skip=latest.get(level)))
            for letter in blocks:
                layers += _block(letter, level, self.widths[level], len(layers) - 1)
            latest[level] = len(layers) - 1
        return layers

    def kernel_shapes(self) -> Iterator[Shape]:
        """(*taps, inputs, outputs) of each layer, and then of the way back to the pixels."""
        yield (self.window,) * self.axes + (2, self.widths[0])
        for before, layer in itertools.pairwise(self.layers):
            taps = {Kind.OWN: 1, Kind.AROUND: 3}.get(layer.kind, 2)
            inputs = 1 if layer.kind == Kind.AROUND else before.width
            yield (taps,) * self.axes + (inputs, layer.width)
        yield (self.window,) * self.axes + (self.widths[0], 1)

    def levelled(self, pixels: Span) -> Span:
        """The cells whose sums go into the levelling of these pixels."""
        far = 2 * self.levelling
        return Span(pixels.start // 2 - far, (pixels.stop + 1) // 2 + far)

    def needed(self, corrected: Span) -> list[Span]:
        """The cells of each layer that go into the correction of some cells."""
        spans = [corrected.read_by(Kind.AROUND)]
        # What a skip needs lies within what the longer way does.
        for layer in reversed(self.layers[1:]):
            spans.insert(0, spans[0].read_by(layer.kind))
        return spans

    @functools.cache  # noqa: B019
    def reach(self, is_aligned: bool) -> int:
        """How many pixels it reads past a border, which does or does not lie on its grid."""
        borders = np.arange(1 if is_aligned else self.grid)
        cells = self.needed(self.levelled(Span(borders, borders)))[0]
        return int(np.max([borders - 2 * cells.start, 2 * cells.stop - borders])) + self.overlap


def _block(letter: str, level: int, width: int, skip: int) -> list[Layer]:
    inner = Layer(Kind.OWN, level, width * (1 + letter.isupper()), rectifies=True)
    around = [Layer(Kind.AROUND, level, width)] * (letter.lower() == "n")
    return [*around, inner, Layer(Kind.OWN, level, width, skip=skip)]


FOR_PLANES = Design("planes", 2, 6, (16, 32, 48), ("o", "n", "NN", "n", "o"), 4)
FOR_VOLUMES = Design("volumes", 3, 4, (16, 32), ("o", "NON", "o"), 1)
DESIGNS = {design.name: design for design in (FOR_PLANES, FOR_VOLUMES)}
