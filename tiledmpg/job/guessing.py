"""Settle an axis that nothing names: by what the user or the file implies, or else by a judge."""

from collections.abc import Callable, Mapping
from typing import Any

from tiledmpg.engine.plan import Capacity, check_chunks_fit
from tiledmpg.errors import InputError
from tiledmpg.image.image import Image
from tiledmpg.image.interpret import Verdict, interpret
from tiledmpg.image.selection import chosen_indices, select
from tiledmpg.image.units import converted
from tiledmpg.settings.options import PER_AXIS, Options, listed
from tiledmpg.settings.unnamed_axis import examine

# From images by path, whose z is a guess, and the options that need no axes.
Judge = Callable[[Mapping[str, Image], Options], Verdict]


def settled(
    stated: Mapping[str, Image],
    images: Mapping[str, Image],
    given: Mapping[str, Any],
    judge: Judge = examine,
    keep_shape: bool = False,
) -> dict[str, Image]:
    """Interpret anew, by one verdict, those `images` whose z is a guess. A reader `stated` them."""
    if not (open_ones := {path: image for path, image in images.items() if "z" in image.guessed}):
        return {}
    first = next(iter(open_ones))
    if (verdict := _implied(stated[first], images[first], given)) is None:
        choice = given.get("channels"), given.get("region")
        chosen = {
            path: select(image, chosen_indices(image, *choice), sort_axes=False)
            for path, image in open_ones.items()
        }
        verdict = judge(chosen, Options.checked(given))
    return {p: interpret(stated[p], keep_shape=keep_shape, verdict=verdict) for p in open_ones}


def examining_within(capacity: Capacity) -> Judge:
    """`examine`, which first refuses chunks that are too large for the memory."""

    def judge(images: Mapping[str, Image], options: Options) -> Verdict:
        check_chunks_fit([image.pixels for image in images.values()], capacity)
        return examine(images, options)

    return judge


def putting_off(unsettled: list[Image]) -> Judge:
    """A judge that reads no pixel. It notes the images that have no verdict yet."""

    def judge(images: Mapping[str, Image], options: Options) -> Verdict:
        unsettled.extend(() if options.shared_verdict else images.values())
        return options.shared_verdict or Verdict(False)

    return judge


def _implied(stated: Image, as_depth: Image, given: Mapping[str, Any]) -> Verdict | None:
    if name := next((name for name in PER_AXIS if len(listed(given.get(name))) == 3), None):
        return Verdict(True, f"{name} has three values")
    if given.get("lambda1") is not None:
        return Verdict(True, "the model as written is solved on the array as it is")
    if given.get("over_time") and "t" not in as_depth.letters:
        return Verdict(True)  # and so is refused: markers must not be pooled on a guess
    step = as_depth.calibration.get("z")
    if step and converted(1, step.unit, "meter"):
        return Verdict(True, "its step is a length")
    if (region := given.get("region")) is not None:
        fits = [_fits(region, stated, Verdict(is_depth)) for is_depth in (False, True)]
        if fits[0] != fits[1]:
            return Verdict(fits[1], "the region says so")
    return None


def _fits(region: Any, stated: Image, verdict: Verdict) -> bool:
    try:
        chosen_indices(interpret(stated, verdict=verdict), None, region)
    except InputError:
        return False
    return True
