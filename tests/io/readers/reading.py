"""An input as a job sees it, for tests that need no denoising."""

import contextlib
import pickle

import numpy as np

from tiledmpg.core.boxes import whole
from tiledmpg.io.image.interpret import Verdict
from tiledmpg.io.image.pixels import read_input
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.options.groups import Request


class Read:
    """The image with its axes in the order tczyx, and its pixels as a worker reads them.

    An unnamed axis is taken for depth. These tests are of readers, and their pixels show nothing.
    """

    def __init__(self, path, **options):
        with opened_input(
            path, Request().updated(**options), depth_test=lambda *_: Verdict(True)
        ) as found:
            self.image = image = found.image
        with contextlib.closing(pickle.loads(pickle.dumps(image.pixels))) as pixels:
            self.values = read_input(pixels, whole(pixels.shape))
            inner = tuple(slice(size // 3, size - size // 4) for size in pixels.shape)
            np.testing.assert_array_equal(read_input(pixels, inner, 2), self.values[inner])
        self.axes, self.guess, self.warnings = image.letters, image.guess, " ".join(image.warnings)
        known = {a: each for a, each in image.calibration.items() if a in self.axes and a != "c"}
        self.steps = {a: each.scale for a, each in known.items()}
        self.starts = {a: each.translation for a, each in known.items() if each.translation}
        self.units = {each.unit for each in known.values()}
        self.labels = [each.get("label") for each in image.channels]
        self.colours = [each.get("color") for each in image.channels]

    def holds(self, values, axes):
        """Check the axes, the dtype and every value."""
        assert sorted(self.axes) == sorted(axes)
        expected = np.transpose(values, [axes.index(letter) for letter in self.axes])
        np.testing.assert_array_equal(self.values, expected, strict=True)
        return self


def unique(*shape, dtype="u2"):
    """Pixels that differ from plane to plane, so that any mix-up shows."""
    return np.random.default_rng(len(shape)).integers(1, 120, shape).astype(dtype)


VOLUME = unique(5, 21, 30)
