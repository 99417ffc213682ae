"""Add a small network's correction to the filter's result.

The filter cannot tell a faint spot from a peak of the noise. The network has learned what optics
make, and reads both the result and what was removed. Its correction adds no light to any area.
"""

from dataclasses import dataclass

import numpy as np

from tiledmpg.core.boxes import corner_of, relative_to, summed, whole
from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Box, Shape
from tiledmpg.method.noise.model import NoiseModel, VarianceLine
from tiledmpg.method.photons import Photons, to_photons, without_noise
from tiledmpg.method.steps.base import Aligned, Cost, Extent, Frame, Step
from tiledmpg.method.steps.learned.design import DESIGNS, FOR_PLANES, FOR_VOLUMES, Design
from tiledmpg.method.steps.learned.weights import digest_of, packed
from tiledmpg.method.steps.learned.workspace import Workspace
from tiledmpg.method.steps.tv import LEAST_FLOATS

_NANOSECONDS = {FOR_PLANES: 52, FOR_VOLUMES: 28}


@dataclass(frozen=True)
class Correction:
    """The learned step's settings.

    Attributes:
        network: "planes", which takes each plane alone, or "volumes".
        weights: The SHA-256 of that network's file.
        share: How much of its correction is added.
        noise_scale: Multiplies the noise power that it is told of.
        conditions: What it is told besides, as `conditions_of` gives it.
    """

    network: str
    weights: str
    share: float
    noise_scale: float
    conditions: tuple[float, ...]

    @property
    def has_other_weights(self) -> bool:
        """Whether this installation lacks those that it names."""
        return self.network not in DESIGNS or self.weights != digest_of(self.network)


@dataclass(frozen=True)
class Learned(Step):
    """Corrects the result of the Wiener filter."""

    settings: Correction
    noise: NoiseModel
    photons: Photons

    @property
    def grid(self) -> Shape:
        design = self._design
        return design.grid if design.axes == 3 else 1, design.grid, design.grid

    def reach(self, later: Shape, aligned: Aligned) -> Shape:
        sides = zip(aligned, later, self.grid, strict=True)
        reach = self._design.reach
        return tuple(reach(is_on and not far % side) * (side > 1) for is_on, far, side in sides)

    def cost(self, extent: Extent) -> Cost:
        """It takes over the solver's arena, and needs more only for a thin tile."""
        work = Workspace(self._design, (1, 1, 1), extent.left, whole(extent.left))
        more = max(work.floats - LEAST_FLOATS * extent.pixels, 0)
        return Cost(4 * more, extent.seconds(_NANOSECONDS[self._design]))

    @np.errstate(over="ignore", invalid="ignore")
    def apply(self, frame: Frame, box: Box) -> Frame:
        assert frame.ratios
        if self.settings.has_other_weights:
            raise JobError("A worker has other weights than the job. Give all the same tiledmpg.")
        settings, result, corner = self.settings, frame.result, corner_of(frame.box)
        wanted = relative_to(box, corner)
        work = Workspace(self._design, summed(frame.origin, corner), result.shape, wanted)
        both = work.take_pixels(frame.tile.arena)
        for target, values in zip(both, (result, frame.pixels[frame.box]), strict=True):
            to_photons(values, self.photons, target)
        if frame.missing is not None:
            np.copyto(both, np.nan, where=frame.missing[frame.box])
        # A hot pixel would pass for a bright place, with a large correction around it.
        spikes = np.transpose(frame.spikes) - corner
        both[:, *spikes[((spikes >= 0) & (spikes < result.shape)).all(axis=1)].T] = np.nan
        line = settings.noise_scale * np.array(self.photons.variance_line(self.noise), np.float32)
        ratios = frame.ratios[1].at(list(map(np.add, corner, work.places)))
        weights = packed(settings.network, settings.conditions)
        work.correct(weights, VarianceLine(*line), ratios, -settings.share)
        corrected = without_noise(result[wanted], both[1][wanted], self.photons, result.ravel())
        return frame.with_result(corrected, box)

    @property
    def _design(self) -> Design:
        return DESIGNS[self.settings.network]
