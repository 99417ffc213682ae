"""Choose the channels and region of an image, and put its axes in order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Shape
from tiledmpg.io.image.axes import LETTERS, Axes
from tiledmpg.io.image.calibration import with_labels
from tiledmpg.io.image.image import RGB, Calibration, Image
from tiledmpg.io.image.limits import MOST_CHANNELS, check_limit
from tiledmpg.io.image.pixels import View

Region = str | Sequence[slice] | Mapping[str, slice]


def chosen_indices(
    image: Image, channels: Sequence[int | str] | int | str | None, region: Region | None
) -> dict[str, Sequence[int]]:
    """What to keep of each axis that is not kept whole."""
    chosen: dict[str, Sequence[int]] = dict(parse_region(region, image.axes))
    if channels is not None:
        listed = [channels] if isinstance(channels, int | str) else channels
        indices = channel_indices(image, listed)
        if "c" in image.axes.letters:
            chosen["c"] = indices
    return chosen


def parse_region(region: Region | None, axes: Axes) -> dict[str, range]:
    """Read "z=10:50,y=0:512", or "10:50,0:512,:" for the spatial axes or all of them."""
    if region is None:
        return {}
    names, parts = region_names(region), _region_parts(region)
    if not any(names):
        names = list(axes.letters if len(parts) == len(axes.letters) else axes.spatial)
    if len(set(names)) != len(parts) or not set(names) <= set(axes.letters):
        raise InputError(
            f"region {region!r} does not fit the axes {axes.letters}. Name each axis once, "
            "as in y=0:512,x=0:512."
        )
    return {
        name: _checked_range(name, part, axes.size(name))
        for name, part in zip(names, parts, strict=True)
    }


def region_names(region: Region | None) -> list[str]:
    """The letter of each of a region's ranges; empty where it has none."""
    if isinstance(region, str):
        return [entry.rpartition("=")[0].strip().lower() for entry in region.split(",")]
    if isinstance(region, Mapping):
        return [name.lower() for name in region]
    return [""] * len(region or ())


def _region_parts(region: Region) -> list[slice]:
    if isinstance(region, str):
        ranges = (entry.strip().rpartition("=")[2] for entry in region.split(","))
        return [_parse_range(text, region) for text in ranges]
    return list(region.values() if isinstance(region, Mapping) else region)


def _parse_range(text: str, region: str) -> slice:
    try:
        if ":" not in text:
            return slice(int(text), int(text) + 1)
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(f"region {region!r} is not of the form z=10:50,y=0:512,x=0:512.") from None
    return slice(start, stop)


def _checked_range(letter: str, part: slice, size: int) -> range:
    if not isinstance(part, slice) or part.step not in (None, 1):
        raise InputError(f"The region along {letter} must be a slice without a step, not {part!r}.")
    start, stop = part.start or 0, size if part.stop is None else part.stop
    if not 0 <= start < stop <= size:
        raise InputError(
            f"The region {letter}={start}:{stop} is empty or outside the image's {letter}=0:{size}."
        )
    return range(start, stop)


def channel_indices(image: Image, channels: Sequence[int | str]) -> list[int]:
    """Channels by number, from 0, or by name."""
    names = [described.get("label") for described in described_channels(image)]
    indices = []
    for wanted in channels:
        if str(wanted).isdecimal() and int(wanted) < len(names):
            indices.append(int(wanted))
        elif names.count(wanted) == 1:
            indices.append(names.index(wanted))
        else:
            listed = (f"{i} {name!r}" if name else str(i) for i, name in enumerate(names[:16]))
            raise InputError(f"There is no channel {wanted!r}. Choose from: {', '.join(listed)}.")
    if not indices or len(set(indices)) < len(indices):
        raise InputError("channels must name at least one channel, and each only once.")
    return indices


def described_channels(image: Image) -> list[dict[str, object]]:
    """One description for each channel, empty where the file has none."""
    count = image.axes.size("c")
    check_limit(count, MOST_CHANNELS, "channels")
    if len(image.channels) == count:
        return list(image.channels)
    return [dict(RGB[i]) if image.is_rgb and i < len(RGB) else {} for i in range(count)]


def select(image: Image, chosen: Mapping[str, Sequence[int]], *, sort_axes: bool) -> Image:
    """A part of an image with its metadata and labels. `sort_axes` gives OME's order, tczyx."""
    axes = image.axes
    indices = tuple(chosen.get(letter, range(axes.size(letter))) for letter in axes.letters)
    letters = "".join(sorted(axes.letters, key=LETTERS.index)) if sort_axes else axes.letters
    order = tuple(axes.letters.index(letter) for letter in letters)
    calibration = dict(image.calibration)
    for letter, kept in chosen.items():
        if letter != "c" and kept[0]:
            old = calibration.get(letter, Calibration())
            calibration[letter] = old._replace(translation=old.translation + kept[0] * old.scale)
    if "c" in chosen:
        calibration.pop("c", None)  # a spectrum's step, which the chosen channels need not have
    channels = described_channels(image)
    image = with_labels(
        image, lambda level: select(level, _matching(image, level, chosen), sort_axes=sort_axes)
    )

    def hints() -> list[Shape]:
        return [] if chosen else [tuple(corner[axis] for axis in order) for corner in image.hints()]

    return replace(
        image.rearranged(lambda pixels: View(pixels, indices, order)),
        letters=letters,
        calibration=calibration,
        channels=tuple(channels[i] for i in chosen.get("c", range(len(channels)))),
        is_rgb=image.is_rgb and "c" not in chosen,
        hints=hints,
    )


def _matching(
    image: Image, level: Image, chosen: Mapping[str, Sequence[int]]
) -> dict[str, Sequence[int]]:
    result: dict[str, Sequence[int]] = {}
    for letter, kept in chosen.items():
        full, size = image.axes.size(letter), level.axes.size(letter)
        if size == full and letter in level.letters:
            result[letter] = kept
        elif size > 1 and letter != "c":
            result[letter] = range(kept[0] * size // full, -(-(kept[-1] + 1) * size // full))
    return result
