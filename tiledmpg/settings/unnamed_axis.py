"""Sample images whose z is a guess, to see whether it is depth, and what depth would gain."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.boxes import shape_of, span_around
from tiledmpg.image.image import Image
from tiledmpg.image.interpret import Verdict, stack_letter
from tiledmpg.image.reading import read_input
from tiledmpg.noise.fit import Sample, fit_noise
from tiledmpg.noise.line import Camera
from tiledmpg.noise.missing import Padding, measured_values
from tiledmpg.noise.model import is_silent, without_flaws
from tiledmpg.noise.sample import Crop, spread_of
from tiledmpg.restore.recipe import Recipe
from tiledmpg.restore.risk import RiskEstimate
from tiledmpg.settings.depth import FEWEST_PLANES, Stack, verdict_on
from tiledmpg.settings.design import Geometry, usual_recipe
from tiledmpg.settings.options import Options
from tiledmpg.settings.survey import crops_of, padding_of, spread_to_sample, unreadable
from tiledmpg.storage.faults import DamagedError, reading

_BOX = (64, 256, 256)
_PLANES_OF_A_LONG_STACK, _DISTANT_PLANES = 120, 16
_MOST_BOXES, _MOST_BOXES_OF_A_CHANNEL = 4, 2
_SHARE_OF_A_SAMPLE = 4
_TRIAL_PIXELS, _FEWEST_TRIAL_PIXELS = 2**18, 2**12


def examine(images: Mapping[str, Image], options: Options) -> Verdict:
    """One verdict for all, from a few boxes. It depends only on the pixels."""
    if options.shared_verdict:
        return options.shared_verdict
    channels = [(image, c) for image in images.values() for c in range(image.axes.size("c"))]
    chosen = spread_to_sample(channels, _MOST_BOXES)
    samples, failures = [], list[DamagedError]()
    for image, channel in chosen:
        stack = _as_stack(image)
        with reading("the input"):
            crops = crops_of(stack, channel, _SHARE_OF_A_SAMPLE * len(chosen), failures)
        if crops:
            padding = padding_of([crop.pixels for crop in crops], options)
            samples.append((stack, channel, crops, padding))
    if not samples:
        raise unreadable(failures) from failures[0]
    count = min(_MOST_BOXES // len(chosen), _MOST_BOXES_OF_A_CHANNEL)
    verdict = verdict_on(box for sample in samples for box in _boxes(*sample, count))
    if verdict.is_depth:
        return verdict
    if max(stack.axes.size("z") for stack, *_ in samples) < FEWEST_PLANES:
        verdict = Verdict(False, "it has too few planes to tell")
    return verdict._replace(gain=_gain_of_depth(*samples[0][2:]))


def _as_stack(image: Image) -> Image:
    """With the axis in question as z."""
    if stack_letter(image) == "z":
        return image
    return replace(image, letters=image.letters.replace("zyx", "yxz"))


def _boxes(
    image: Image, channel: int, crops: Sequence[Crop], padding: Padding, count: int
) -> Iterator[Stack]:
    """Around the brightest crops. If one is damaged, its crop stands in for it."""
    axes, taken = image.axes, list[tuple[int, list[slice]]]()
    if axes.volume_order != "zyx":
        return

    def read(time: int, box: Sequence[slice]) -> Array:
        full = axes.from_volume(box, slice(time, time + 1), slice(channel, channel + 1))
        with reading("the input"), contextlib.suppress(DamagedError):
            return measured_values(axes.volume_of(read_input(image.pixels, full)), padding)
        return np.full(shape_of(tuple(box)), np.nan)

    for crop in crops[: max(len(crops) // 3, 1)]:
        time, *corner = crop.position
        middle = [at + side // 2 for at, side in zip(corner, crop.pixels.shape, strict=True)]
        if any(
            time == other and all(s.start <= at < s.stop for at, s in zip(middle, box, strict=True))
            for other, box in taken
        ):
            continue
        box = list(map(span_around, middle, _BOX, map(range, axes.volume_shape)))
        taken.append((time, box))
        planes = axes.size("z")
        far = span_around((middle[0] + planes // 2) % planes, _DISTANT_PLANES, range(planes))
        distant = functools.partial(read, time, [far, *box[1:]])
        if np.isnan(pixels := read(time, box)).all():
            yield Stack(measured_values(crop.pixels, padding))
        else:
            yield Stack(pixels, distant if planes >= _PLANES_OF_A_LONG_STACK else None)
        if len(taken) == count:
            return


def _gain_of_depth(crops: Sequence[Crop], padding: Padding) -> float | None:
    """Roughly, in dB: Stein's estimate with the usual settings, for a volume and for its planes."""
    chosen = spread_of([crop.pixels for crop in crops], _TRIAL_PIXELS, 2)
    values = [measured_values(crops[at].pixels, padding) for at in chosen]
    if sum(each.size for each in values) < _FEWEST_TRIAL_PIXELS:
        return None
    fit = fit_noise(Sample(values, [None] * len(values)), Camera())
    if is_silent(fit.model):
        return None
    base, planes = Recipe(without_flaws(fit.model), Padding()), max(map(len, values))
    together = usual_recipe(values, base, Geometry((1, 1, 1), planes), fit.ceiling)
    apart = usual_recipe(values, base, Geometry((0, 1, 1), 1), fit.ceiling).plane_by_plane
    volume, alone = map(RiskEstimate(values, together), (together, apart))
    if volume.error <= 0:
        return None
    return 10 * math.log10(1 + max(alone.total - volume.total, 0) / volume.error)
