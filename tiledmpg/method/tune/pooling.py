"""Try pooling on a few clips: how far it should reach, and whether it would gain."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledmpg.core.values import Array
from tiledmpg.method.noise.detail import Rows, details
from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.learned.step import Correction
from tiledmpg.method.steps.pool.settings import Pooling
from tiledmpg.method.tune.correction import share_for
from tiledmpg.method.tune.trials import Clip, Outcome, Parabola, denoise_clips, probes_of

REACHES = ((12, 6, 3, 1), (6, 3, 1))  # for planes, and for volumes, whose halo costs more
NEAREST = 2

_CLEAR_GAIN, _SLIGHT_GAIN, _NO_GAIN = 0.25, 0.02, 0.005  # shares of the error
_FEWEST_PIXELS = 2**13
_CELL = (1, 16, 16)
_GRAIN, _MOST_PERSISTENT_TO_GAIN = 0.07, 0.2


def choose_pooling(
    clips: Sequence[Clip], recipe: Recipe, is_deep: bool, most: int, given: Pooling | None = None
) -> Pooling:
    """Pooling as `given`, or the longest reach with about the least error; up to `most`."""
    trial = _Trial(clips, recipe, is_deep)
    ladder = sorted({min(reach, most) for reach in REACHES[is_deep]}, reverse=True)
    if given is not None:
        return replace(trial.pooling, frames=min(given.frames, ladder[0]), share=given.share)
    if not trial.can_tell:
        share = recipe.correction.share if recipe.correction else 0.0
        return replace(trial.pooling, frames=ladder[0], share=share)
    gains = {0: 0.0}
    for reach in ladder:
        gains[reach] = trial.gain(reach)
        if gains[reach] < max(gains.values()) > _CLEAR_GAIN:
            break
    best = max(gains.values())
    good = (reach for reach, gain in gains.items() if gain >= best - min(_SLIGHT_GAIN, best / 2))
    reach = max(good) if best > _NO_GAIN else 0
    return replace(trial.pooling, frames=reach, share=trial.share(reach))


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
        self._results = functools.cache(self._denoised)
        self.can_tell = sum(int(probe.counted.sum()) for probe in self._probes) >= _FEWEST_PIXELS

    def gain(self, reach: int) -> float:
        """The share of the filter's error that goes. The noise that it passes is about that."""
        results = (self._results(each, None, 0.0) for each in (0, reach))
        alone, pooled = (Outcome.of(self._probes, each) for each in results)
        saved = alone.removed - pooled.removed + 2 * (alone.passed - pooled.passed)
        return saved / alone.passed if alone.passed > 0 else 0.0

    def share(self, reach: int) -> float:
        """How much of the correction suits time points that are pooled so far."""
        if not reach or self._recipe.correction is None:
            return 0.0
        # Unless the probe persists as the noise does, what remains of that passes for the specimen.
        ways = None, replace(self._recipe.correction, share=1.0)
        results = (self._results(reach, way, self.pooling.persistent) for way in ways)
        return share_for(Parabola.between(self._probes, *results))

    def _denoised(
        self, reach: int, correction: Correction | None, persistent: float
    ) -> list[Array]:
        pooling = replace(self.pooling, frames=reach)
        recipe = replace(self._recipe, pooling=pooling, correction=correction)
        pairs = zip(self._clips, self._probes, strict=True)
        both = ((clip, clip.with_own(probe.nudged, persistent)) for clip, probe in pairs)
        return denoise_clips([clip for each in both for clip in each], recipe)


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
