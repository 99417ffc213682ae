"""Read the crops of a sample from an input's images."""

import itertools
from collections.abc import Iterator, Sequence

from tiledmpg.core.errors import JobError
from tiledmpg.core.values import Array, Box, T
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.storage.faults import DamagedError
from tiledmpg.method.noise.missing import Padding, detect_padding
from tiledmpg.method.noise.sample import Crop, Position, take_sample
from tiledmpg.run.options.groups import NoiseOptions

_IMAGES_SAMPLED = 8


def spread_to_sample(images: Sequence[T], most: int = _IMAGES_SAMPLED) -> list[T]:
    """A few images from all along, in no fixed rhythm: conditions often take turns."""
    count = min(len(images), most)
    ends = [len(images) * number // count for number in range(count + 1)]
    stretches = (images[start:stop] for start, stop in itertools.pairwise(ends))
    return [each[int(number * 0.618 % 1 * len(each))] for number, each in enumerate(stretches)]


def padding_of(crops: Sequence[Array], options: NoiseOptions) -> Padding:
    """The padding that the user gave, or else the one that the crops show."""
    return detect_padding(crops) if isinstance(options.nodata, str) else Padding(options.nodata)


def unreadable(failures: Sequence[DamagedError]) -> JobError:
    """The error for an input of which no crop could be had."""
    return JobError(
        f"No sampled region of the input can be read ({failures[0]}). Repair the input."
    )


def crops_of(
    image: Image, channel: int, shared_by: int, failures: list[DamagedError]
) -> list[Crop]:
    """One image's part of a sample that is `shared_by` several. Damage is added to `failures`."""
    axes = image.axes

    def read(frame: int, box: Box) -> Array | None:
        full = axes.from_volume(box, slice(frame, frame + 1), slice(channel, channel + 1))
        try:
            return axes.volume_of(read_input(image.pixels, full))
        except DamagedError as error:  # the window that needs it will name the region
            failures.append(error)
            return None

    def hints() -> Iterator[Position]:
        for corner in image.hints():
            at = dict(zip(axes.letters, corner, strict=True))
            yield at.get("t", 0), *axes.to_volume(corner, 0)

    return take_sample(read, axes.size("t"), axes.volume_shape, hints, shared_by)
