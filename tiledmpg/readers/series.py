"""Choose among the images of one file."""

import re
from collections.abc import Sequence

from tiledmpg.errors import InputError
from tiledmpg.image.image import Dataset, Image
from tiledmpg.storage.location import Location

_SIDE_IMAGE = re.compile(r"(^| - |\[)(label|macro|thumbnail|overview|preview)( image)?\]?$", re.I)
_MOST_SERIES_LISTED = 12


def choose_series(names: Sequence[str], shapes: Sequence[object], wanted: int | str | None) -> int:
    """The series that the user named, or else the only one that is not a slide's side image."""
    if wanted is None:
        main = [index for index, name in enumerate(names) if not _SIDE_IMAGE.search(name)]
        if len(names) == 1 or len(main) == 1:
            return main[0] if main else 0
        problem = f"The input holds {len(names)} series"
    elif isinstance(wanted, str) and not wanted.isdecimal() and names.count(wanted) == 1:
        return names.index(wanted)
    elif str(wanted).isdecimal() and int(wanted) < len(names):
        return int(wanted)
    else:
        problem = f"There is no single series {wanted!r}"
    listed = [
        f"{i}: {name!r} {shape}" for i, (name, shape) in enumerate(zip(names, shapes, strict=True))
    ]
    more = "; ..." if len(listed) > _MOST_SERIES_LISTED else ""
    raise InputError(
        f"{problem}. Choose one with --series: {'; '.join(listed[:_MOST_SERIES_LISTED])}{more}"
    )


def single_series(wanted: int | str | None, image: Image, files: Sequence[Location]) -> Dataset:
    """The dataset of a format that holds one image."""
    choose_series([image.name], [image.pixels.shape], wanted)
    return Dataset({"": image}, files)
