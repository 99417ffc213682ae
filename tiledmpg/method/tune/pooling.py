"""Try pooling on a few clips: how far it should reach, and whether it would gain."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledmpg.method.noise.detail import Rows, details
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.pool.settings import Pooling
from tiledmpg.method.tune.trials import Clip, Outcome, denoise_clips, probes_of

REACHES = ((12, 6, 3, 1), (6, 3, 1))  # for planes, and for volumes, whose halo costs more
NEAREST = 2

_CLEAR_GAIN, _SLIGHT_GAIN, _NO_GAIN = 0.25, 0.02, 0.005  # shares of the error
_FEWEST_PIXELS = 2**13
_CELL = (1, 16, 16)
_GRAIN, _MOST_PERSISTENT_TO_GAIN = 0.07, 0.2


def choose_pooling(
    clips: Sequence[Clip], recipe: Recipe, is_deep: bool, most: int, given: int | None = None
) -> Pooling:
    """Pooling with the `given` reach, or the longest with about the least error; up to `most`."""
    trial = _Trial(clips, recipe, is_deep)
    ladder = sorted({min(reach, most) for reach in REACHES[is_deep]}, reverse=True)
    if given is not None:
        return replace(trial.pooling, frames=min(given, ladder[0]))
    if not trial.can_tell:
        return replace(trial.pooling, frames=ladder[0])
    gains = {0: 0.0}
    for reach in ladder:
        gains[reach] = trial.gain(reach)
        if gains[reach] < max(gains.values()) > _CLEAR_GAIN:
            break
    best = max(gains.values())
    good = (reach for reach, gain in gains.items() if gain >= best - min(_SLIGHT_GAIN, best / 2))
    return replace(trial.pooling, frames=max(good) if best > _NO_GAIN else 0)


def would_gain(clips: Sequence[Clip], recipe: Recipe, is_deep: bool) -> bool:
    """Whether the nearest time points would clearly help."""
    trial = _Trial(clips, recipe, is_deep)
    is_fresh = trial.pooling.persistent < _MOST_PERSISTENT_TO_GAIN
    return trial.can_tell and is_fresh and trial.gain(NEAREST) > _CLEAR_GAIN


class _Trial:
    """Stein's estimate of the error at each clip's own time point."""

    def __init__(self, clips: Sequence[Clip], recipe: Recipe, is_deep: bool) -> None:
        assert recipe.solver
        self._clips, self._recipe = clips, recipe
        z_scale = min(recipe.solver.coupling[0], 1.0)
        self.pooling = Pooling(0, z_scale, is_deep, _persistent_share(clips, recipe.noise))
        crops = [clip.frames[clip.own] for clip in clips]
        self._probes = probes_of(crops, recipe) if clips else []
        self.can_tell = sum(int(probe.counted.sum()) for probe in self._probes) >= _FEWEST_PIXELS

    def gain(self, reach: int) -> float:
        """The share of the error that goes. The noise that a Wiener filter passes is about that."""
        alone, pooled = self._alone, self._outcome(reach)
        saved = alone.removed - pooled.removed + 2 * (alone.passed - pooled.passed)
        return saved / alone.passed if alone.passed > 0 else 0.0

    @functools.cached_property
    def _alone(self) -> Outcome:
        return self._outcome(0)

    @functools.cached_property
    def _plain_and_nudged(self) -> list[Clip]:
        pairs = zip(self._clips, self._probes, strict=True)
        return [each for clip, probe in pairs for each in (clip, clip.with_own(probe.nudged))]

    def _outcome(self, reach: int) -> Outcome:
        recipe = replace(self._recipe, pooling=replace(self.pooling, frames=reach))
        return Outcome.of(self._probes, denoise_clips(self._plain_and_nudged, recipe))


def _persistent_share(clips: Sequence[Clip], noise: NoiseModel) -> float:
    """How much of its finest detail a time point has in common with the next.

    That is a camera's fixed pattern, or a running average. A little is left as the specimen's own.
    """
    detail, shares = details(Spectrum.of(noise))[0], []
    for frames, own in clips:
        near = frames[max(own - NEAREST, 0) :][: 2 * NEAREST + 1]
        both, apart = (
            detail.cells(Rows.of(np.concatenate(each)), _CELL)
            .variance.reshape(len(each), -1)
            .sum(0)
            for each in (near[1:] + near[:-1], near[1:] - near[:-1])
        )
        shares += ((both - apart)[both > 0] / (both + apart)[both > 0]).tolist()
    share = float(np.median(shares)) if shares else 0.0
    return round(max(share - _GRAIN, 0) / (1 - _GRAIN), 2)
