"""Denoise a sample's crops, which are already mended, as recipes are tried on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from zict import LRU

from tiledmpg.core.compiled.arena import Arena, borrowed
from tiledmpg.core.values import Array, T
from tiledmpg.method.chain import denoise_tile, stays_constant
from tiledmpg.method.crops import are_like_planes, for_each, in_two_stacks
from tiledmpg.method.noise.features import mean_around
from tiledmpg.method.noise.local import LocalLevel
from tiledmpg.method.noise.model import unit_of
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.steps.base import Frame, Pilot, Step, Tile
from tiledmpg.method.steps.tv import AdaptiveTV

_PILOTS_KEPT = 3  # a search steps past its best, and then comes back to it
_NUDGE_IN_SD = 0.1
# Fitted noise may include some of the specimen's grain, and lost detail hurts more than kept noise.
# A result that passes only a small share of the noise is of an image too dim to show any grain.
_LEAN_TO_DETAIL, _SHARE_WITHOUT_GRAIN = 0.03, 0.015
# The noise that a Wiener filter passes is about its error, so large blocks must gain 0.05 dB.
_PRICE_OF_SLOW_BLOCKS = 0.006
_SPOT, _SHARE_OF_OBJECTS = 4, 0.02


class Clip(NamedTuple):
    """A mended (z, y, x) crop at the time point `own`, among the same place at others."""

    frames: Array
    own: int

    def with_own(self, pixels: Array, persistent: float) -> "Clip":
        """The other time points get the `persistent` share of that change."""
        frames = self.frames + persistent * np.nan_to_num(pixels - self.frames[self.own])
        frames[self.own] = pixels
        return Clip(frames, self.own)


def denoise_crops(crops: Sequence[Array], recipe: Recipe) -> list[Array]:
    is_stacked = recipe.adaptation is not None and are_like_planes(crops)
    if is_stacked:
        crops, recipe = in_two_stacks(crops), recipe.plane_by_plane
    results = denoise_clips([Clip(crop[None], 0) for crop in crops], recipe)
    return [plane[None] for stack in results for plane in stack] if is_stacked else results


def denoise_clips(clips: Sequence[Clip], recipe: Recipe) -> list[Array]:
    """The result at each clip's own time point."""

    def denoise(clip: Clip, arena: Arena) -> Array:
        tile = Tile.of(clip.frames, arena)
        tile = replace(tile, keep=(slice(clip.own, clip.own + 1), *tile.keep[1:]))
        return np.asarray(denoise_tile(tile, recipe.for_trials)[0])

    return _with_arenas(denoise, clips, max(clip.frames[0].size for clip in clips), [])


class CropTrials:
    """Tries adaptive recipes on the same crops. Those with the same solver share a pilot."""

    def __init__(self, crops: Sequence[Array]) -> None:
        self._crops, self._arenas = crops, list[Arena]()
        self._solved: LRU[tuple[Step, ...], dict[int, Frame]] = LRU(_PILOTS_KEPT, {})

    def __call__(self, recipe: Recipe) -> list[Array]:
        steps = (recipe := recipe.for_trials).steps
        end = 1 + next(at for at, step in enumerate(steps) if isinstance(step, AdaptiveTV))
        solved = self._solved.setdefault(tuple(steps[:end]), {}) if recipe.refinement else {}

        def denoise(number: int, arena: Arena) -> Array:
            tile = Tile.of((crop := self._crops[number])[None], arena)
            if number in solved:
                arena.reset()
                frame = _copied(solved[number], tile)
            else:
                frame = _after(steps[:end], Frame.of(tile, 0, stays_constant(crop, recipe)))
                solved[number] = _copied(frame, replace(tile, arena=Arena()))
            return _after(steps[end:], frame).result

        largest = max(crop.size for crop in self._crops)
        return _with_arenas(denoise, range(len(self._crops)), largest, self._arenas)


def _with_arenas(
    denoise: Callable[[T, Arena], Array], items: Sequence[T], pixels: int, idle: list[Arena]
) -> list[Array]:
    """`for_each`, where each call has one of the `idle` arenas to itself."""

    def call(item: T) -> Array:
        with borrowed(idle) as arena:
            return denoise(item, arena)

    return for_each(call, items, pixels)


def _after(steps: Sequence[Step], frame: Frame) -> Frame:
    for step in steps:
        (frame,) = step.run(iter([frame]), (0, 0, 0))
    return frame


def _copied(frame: Frame, tile: Tile) -> Frame:
    """A frame of this tile, with a copy of its pilot in the tile's arena."""
    if frame.pilot is None:
        return frame
    noisy, estimate = (tile.arena.take(each.size).reshape(each.shape) for each in frame.pilot[:2])
    noisy[...], estimate[...], columns = frame.pilot
    return replace(frame, tile=tile, pilot=Pilot(noisy, estimate, columns))


class Probe(NamedTuple):
    """A crop, the same with a small, known noise added, that noise, and the pixels that count."""

    pixels: Array
    nudged: Array
    noise: Array
    counted: Array


class Outcome(NamedTuple):
    """Sums of squares: what a denoiser `removed`, and what it `passed` of the noise's `power`.

    Its error is removed + 2 x passed + const.
    """

    removed: float
    passed: float
    power: float

    @classmethod
    def of(cls, probes: Sequence[Probe], results: Sequence[Array]) -> "Outcome":
        """The sums, from the result for each probe's pixels and then that for the nudged ones."""
        removed = passed = power = 0.0
        for probe, result, nudged in zip(probes, results[::2], results[1::2], strict=True):
            counted = probe.counted.all() or probe.counted  # a mask makes a sum far slower
            removed += float(np.sum((result - probe.pixels) ** 2, where=counted))
            passed += float(np.sum((nudged - result) * probe.noise, where=counted))
            power += float(np.vdot(probe.noise, probe.noise))
        return cls(removed, passed / _NUDGE_IN_SD, power)

    @property
    def charged(self) -> float:
        """What was passed, less the part that may be the specimen's."""
        return self.passed - _LEAN_TO_DETAIL * max(
            self.passed - _SHARE_WITHOUT_GRAIN * self.power, 0
        )


def probes_of(crops: Sequence[Array], recipe: Recipe) -> list[Probe]:
    noise, probes, rng = recipe.noise, [], np.random.default_rng(0)
    for pixels in crops:
        counted = np.isfinite(pixels)
        # The whole line, also below the offset, so that the variance is right on average.
        above = np.where(counted, pixels - noise.offset, 0)
        if recipe.local and recipe.local.is_uneven:  # a noisy place's own pixels scatter too far
            above = (above + 8 * np.nan_to_num(mean_around(pixels - noise.offset))) * counted / 9
        variance = noise.gain * above + noise.read_noise**2
        sd = np.sqrt(np.abs(variance))
        if recipe.local:
            local = LocalLevel.of(noise, False, recipe.local.ceiling)
            sd *= np.sqrt(local.erring_high(pixels, noise))
        # Scaled before it is coloured, as photons are counted before they are spread.
        white = np.where(rng.random(sd.shape) < 0.5, -sd, sd) * counted
        known = Spectrum.of(noise).colour(white) * counted
        signed = Spectrum.of(noise).colour(np.sign(variance) * white) * counted
        probes.append(Probe(pixels, pixels + _NUDGE_IN_SD * known, signed, counted))
    return probes


class Risk(NamedTuple):
    """The error up to a constant, which is good for comparing; and a rough `error` without one."""

    total: float
    error: float
    share_passed: float  # of the noise's power


class Parabola(NamedTuple):
    """How the risk changes with the share of a change that is made; and the rough `error`."""

    slope: float
    square: float
    error: float

    @classmethod
    def between(
        cls, probes: Sequence[Probe], starts: Sequence[Array], ends: Sequence[Array]
    ) -> "Parabola":
        """For each mixture of two denoisers, from their results as `Outcome` takes them."""
        before, after = Outcome.of(probes, starts), Outcome.of(probes, ends)
        pairs = zip(probes, starts[::2], ends[::2], strict=True)
        square = sum(float(np.sum((b - a) ** 2, where=p.counted, dtype=float)) for p, a, b in pairs)
        rise = after.removed - before.removed + 2 * (after.charged - before.charged)
        return cls(rise - square, square, before.passed)

    def at(self, share: float) -> float:
        return share * (self.slope + share * self.square)


class Rise(NamedTuple):
    """By what share one recipe errs more than another. Small objects hardly count `overall`."""

    overall: float
    at_objects: float


class RiskEstimate:
    """Compares recipes on some crops. They all have the noise of the `first`."""

    def __init__(self, crops: Sequence[Array], first: Recipe) -> None:
        self._scale, self._probes = unit_of(first.noise), probes_of(crops, first)
        self._are_stacked = are_like_planes(crops)
        if self._are_stacked:
            self._probes = [Probe(*map(np.concatenate, zip(*self._probes, strict=True)))]
        self._restore = CropTrials([c for p in self._probes for c in (p.pixels, p.nudged)])

    def __call__(self, recipe: Recipe) -> Risk:
        """A recipe's risk, in the noise's own unit."""
        blocks = recipe.refinement
        is_slow = blocks is not None and (blocks.size > 16 or blocks.depth > 8)
        removed, passed, power = outcome = Outcome.of(self._probes, self._results(recipe))
        total = removed + 2 * (outcome.charged + _PRICE_OF_SLOW_BLOCKS * is_slow * passed)
        return Risk(total / self._scale**2, passed / self._scale**2, passed / (power or 1))

    def between(self, first: Recipe, second: Recipe) -> Parabola:
        return Parabola.between(self._probes, self._results(first), self._results(second))

    def _results(self, recipe: Recipe) -> list[Array]:
        return self._restore(recipe.plane_by_plane if self._are_stacked else recipe)

    def rise(self, recipe: Recipe, other: Recipe) -> Rise:
        contrasts = [_contrast(probe.pixels) for probe in self._probes]
        least = np.quantile(np.concatenate(contrasts, axis=None), 1 - _SHARE_OF_OBJECTS)
        objects = [
            probe._replace(counted=probe.counted & (contrast > least))
            for probe, contrast in zip(self._probes, contrasts, strict=True)
        ]
        results = self._results(recipe), self._results(other)

        def among(probes: Sequence[Probe]) -> float:
            own, others = (Outcome.of(probes, each) for each in results)
            more = own.removed - others.removed + 2 * (own.passed - others.passed)
            return more / others.passed if others.passed > 0 else 0.0

        return Rise(among(self._probes), among(objects))


def _contrast(crop: Array) -> Array:
    """How far the spot of each pixel stands out in its plane."""
    planes, rows, columns = crop.shape
    margins = [(0, 0), (0, -rows % _SPOT), (0, -columns % _SPOT)]
    padded = np.pad(crop, margins, "edge")
    spots = padded.reshape(planes, -1, _SPOT, padded.shape[2] // _SPOT, _SPOT).mean((2, 4))
    contrast = np.nan_to_num(spots - mean_around(mean_around(spots)))
    return np.asarray(contrast.repeat(_SPOT, 1).repeat(_SPOT, 2)[:, :rows, :columns])
