"""Settle an axis that nothing names: by what the user or the file implies, or else by a judge."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from tiledmpg.engine.plan import Capacity, check_chunks_fit
from tiledmpg.errors import InputError
from tiledmpg.image.image import Image
from tiledmpg.image.interpret import Verdict, interpret
from tiledmpg.image.selection import chosen_indices, region_names, select
from tiledmpg.image.units import converted
from tiledmpg.settings.options import Options, listed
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
    if (verdict := _implied(next(iter(open_ones.values())), given)) is None:
        chosen = {path: _chosen(image, given) for path, image in open_ones.items()}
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


def for_planes(given: Mapping[str, Any], image: Image) -> dict[str, Any]:
    """Sizes that were given for a volume still hold for its planes, if those are denoised alone."""
    kept = slice(2) if image.letters[-1] in image.guessed else slice(1, 3)
    is_apart = image.guessed and "z" not in image.letters
    sizes = {name: listed(given.get(name)) for name in ("tile", "halo", "blend") if is_apart}
    return {**given, **{name: each[kept] for name, each in sizes.items() if len(each) == 3}}


def _chosen(image: Image, given: Mapping[str, Any]) -> Image:
    """A region that does not fit a volume may yet fit its planes, and is checked later."""
    with contextlib.suppress(InputError):
        chosen = chosen_indices(image, given.get("channels"), given.get("region"))
        return select(image, chosen, sort_axes=False)
    return image


def _implied(as_depth: Image, given: Mapping[str, Any]) -> Verdict | None:
    if len(listed(given.get("spacing"))) == 3:
        return Verdict(True, "the spacing has three values")
    if given.get("lambda1") is not None:
        return Verdict(True, "the model as written is solved on the array as it is")
    if given.get("over_time") and "t" not in as_depth.letters:
        return Verdict(True)  # and so is refused: markers must not be pooled on a guess
    step = as_depth.calibration.get("z")
    if step and converted(1, step.unit, "meter"):
        return Verdict(True, "its step is a length")
    named = set(region_names(given.get("region"))) - set(as_depth.letters.replace("z", ""))
    return Verdict(named == {"z"}, "the region names it") if named in ({"z"}, {"t"}) else None
