"""Settle whether an axis that nothing names is depth: by what is implied, or else by a sample."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tiledmpg.core.boxes import shape_of, span_around
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array
from tiledmpg.engine.plan import check_chunks_fit
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.io.image.calibration import converted
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.interpret import Verdict, interpret, stack_letter
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.image.selection import chosen_indices, region_names, select
from tiledmpg.io.storage.faults import DamagedError, reading
from tiledmpg.method.noise.fit import Sample, fit_noise
from tiledmpg.method.noise.line import Camera
from tiledmpg.method.noise.missing import Padding, measured_values
from tiledmpg.method.noise.model import is_silent, without_flaws
from tiledmpg.method.noise.sample import Crop, spread_of
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.tune.search import Geometry, usual_recipe
from tiledmpg.method.tune.trials import RiskEstimate
from tiledmpg.run.input.depth import FEWEST_PLANES, Stack, verdict_on
from tiledmpg.run.input.sampling import crops_of, padding_of, spread_to_sample, unreadable
from tiledmpg.run.options.groups import Request, Selection

# From images by path, whose z is a guess, and what the user asked for.
DepthTest = Callable[[Mapping[str, Image], Request], Verdict]
_BOX = (64, 256, 256)
_PLANES_OF_A_LONG_STACK, _DISTANT_PLANES = 120, 16
_MOST_BOXES, _MOST_BOXES_OF_A_CHANNEL = 4, 2
_SHARE_OF_A_SAMPLE = 4
_TRIAL_PIXELS, _FEWEST_TRIAL_PIXELS = 2**18, 2**12


def settled(
    stated: Mapping[str, Image],
    images: Mapping[str, Image],
    request: Request,
    depth_test: DepthTest,
    keep_shape: bool,
) -> dict[str, Image]:
    """Interpret anew, by one verdict, those `images` whose z is a guess. A reader `stated` them."""
    if not (open_ones := {path: image for path, image in images.items() if "z" in image.guessed}):
        return {}
    if (verdict := _implied(next(iter(open_ones.values())), request)) is None:
        chosen = {path: _chosen(image, request.selection) for path, image in open_ones.items()}
        verdict = depth_test(chosen, request)
    return {p: interpret(stated[p], keep_shape=keep_shape, verdict=verdict) for p in open_ones}


def examine(images: Mapping[str, Image], request: Request) -> Verdict:
    """One verdict for all images, from a few boxes. It depends only on the pixels."""
    if request.batch.verdict:
        return request.batch.verdict
    channels = [(image, c) for image in images.values() for c in range(image.axes.size("c"))]
    chosen = spread_to_sample(channels, _MOST_BOXES)
    samples, failures = [], list[DamagedError]()
    for image, channel in chosen:
        stack = _as_stack(image)
        with reading("the input"):
            crops = crops_of(stack, channel, _SHARE_OF_A_SAMPLE * len(chosen), failures)
        if crops:
            padding = padding_of([crop.pixels for crop in crops], request.noise)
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


def examining_within(capacity: Capacity) -> DepthTest:
    """`examine`, which first refuses chunks that are too large for the memory."""

    def depth_test(images: Mapping[str, Image], request: Request) -> Verdict:
        check_chunks_fit([image.pixels for image in images.values()], capacity)
        return examine(images, request)

    return depth_test


def putting_off(unsettled: list[Image]) -> DepthTest:
    """A test that reads no pixel. It notes the images that have no verdict yet."""

    def depth_test(images: Mapping[str, Image], request: Request) -> Verdict:
        unsettled.extend(() if request.batch.verdict else images.values())
        return request.batch.verdict or Verdict(False)

    return depth_test


def _chosen(image: Image, selection: Selection) -> Image:
    """A region that does not fit a volume may yet fit its planes, and is checked later."""
    with contextlib.suppress(InputError):
        chosen = chosen_indices(image, selection.channels, selection.region)
        return select(image, chosen, sort_axes=False)
    return image


def _implied(as_depth: Image, request: Request) -> Verdict | None:
    if len(request.sizes.spacing or ()) == 3:
        return Verdict(True, "the spacing has three values")
    if request.method.is_as_written:
        return Verdict(True, "the model as written is solved on the array as it is")
    if request.method.over_time and "t" not in as_depth.letters:
        return Verdict(True)  # and so is refused: markers must not be pooled on a guess
    step = as_depth.calibration.get("z")
    if step and converted(1, step.unit, "meter"):
        return Verdict(True, "its step is a length")
    named = set(region_names(request.selection.region)) - set(as_depth.letters.replace("z", ""))
    return Verdict(named == {"z"}, "the region names it") if named in ({"z"}, {"t"}) else None


def _as_stack(image: Image) -> Image:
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
