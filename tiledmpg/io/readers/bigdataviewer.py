"""BigDataViewer's XML, and the series that its views make, whether they are HDF5 or N5."""

import contextlib
import functools
import math
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array, Json
from tiledmpg.io.image.file_pixels import Stacked
from tiledmpg.io.image.image import AxisStep, Dataset, Image, channel
from tiledmpg.io.image.limits import MOST_FIELDS, check_limit, read_metadata
from tiledmpg.io.image.pixels import Pixels
from tiledmpg.io.image.series import Listed, Wanted, choose_series
from tiledmpg.io.readers.ome_xml import parse_xml
from tiledmpg.io.storage.location import Location

_TOLERANCE = 1e-4
_ORIGIN = np.zeros(3)


class SpimData:
    """BigDataViewer's XML. Pixels that have none beside them get one without a `root`."""

    def __init__(self, root: Element | None = None) -> None:
        self._root = Element("SpimData") if root is None else root
        found = self._root.iterfind("SequenceDescription/ViewSetups/ViewSetup")
        self.setups = {_whole(setup.findtext("id", "0")): setup for setup in found}

    @classmethod
    def beside(cls, pixels: Location) -> "SpimData":
        """The XML of the same name."""
        file = pixels.parent / f"{pixels.name.rpartition('.')[0]}.xml"
        text = None if file.is_folder() else read_metadata(file)
        return cls(parse_xml(text) if text else None)

    def pixels_beside(self, own: Location, kind: str) -> Location | None:
        """Where the pixels lie, if the loader is of this kind. A dataset may have been moved."""
        if (named := self._root.findtext(f"SequenceDescription/ImageLoader/{kind}")) is None:
            return None
        base = self._root.findtext("BasePath", "")
        base, named = (text.strip().replace("\\", "/") for text in (base, named))
        path = posixpath.normpath(posixpath.join(base, named.removeprefix("file:")))
        stated = own.parent / path
        if own.is_local:
            stated = Location(posixpath.normpath(posixpath.join(own.parent.path, path)))
        moved = own.parent / posixpath.basename(path)
        return stated if stated.is_folder() or stated == moved or stated.exists() else moved

    def times(self) -> list[int]:
        element = self._root.find("SequenceDescription/Timepoints")
        if element is None:
            return []
        spans = element.findtext("integerpattern", "0").split(",")
        if element.get("type") == "range":
            spans = [f"{element.findtext('first')}-{element.findtext('last')}"]
        elif element.get("type") == "list":
            spans = [each.findtext("id", "") for each in element]
        times: set[int] = set()
        room = MOST_FIELDS
        for span in spans:
            ends, _, step = (span.strip() or "0").partition(":")
            numbers = sorted(map(_whole, ends.split("-")))
            listed = range(numbers[0], numbers[-1] + 1, _whole(step or "1") or 1)
            check_limit(MOST_FIELDS - (room := room - len(listed)), MOST_FIELDS, "time points")
            times.update(listed)
        return sorted(times)

    def name(self, setup: int) -> str:
        return self._setup(setup).findtext("name") or f"s{setup:02}"

    def described(self, image: Image, setup: int, times: Sequence[int]) -> Image:
        element = self._setup(setup)
        unit = element.findtext("voxelSize/unit")
        sizes = _numbers(element.findtext("voxelSize/size"), 3)
        first, *later = [self._affines(setup, time) for time in times]
        whole = _product(first)
        if any(not np.allclose(_product(each), whole, _TOLERANCE, _TOLERANCE) for each in later):
            image = image.warning(_dropped("changes over time, and only the first is kept"))
        has_unit = AxisStep(1, unit).has_unit
        sizes, starts = _placed(whole, sizes, has_unit) if first else (sizes, _ORIGIN)
        if starts is None:
            starts = _ORIGIN
            lost = "turns, shears or stretches the image, and is dropped with its position"
            image = image.warning(_dropped(lost))
        triples = () if sizes is None else zip("xyz", sizes.tolist(), starts.tolist(), strict=True)
        steps = {letter: AxisStep(size, unit, start + 0.0) for letter, size, start in triples}
        channels = (self._channel(element),)
        return replace(image, name=self.name(setup), steps=steps, channels=channels)

    def _setup(self, number: int) -> Element:
        return self.setups.get(number, Element("ViewSetup"))

    def _affines(self, setup: int, time: int) -> list[Array]:
        """The last is applied first."""
        found = self._registrations.get((str(setup), str(time)), Element("ViewRegistration"))
        affines = [_numbers(each.text, 12) for each in found.iterfind("ViewTransform/affine")]
        # One that cannot be read is kept as one that cannot be used.
        rows = [np.zeros((3, 4)) if each is None else each.reshape(3, 4) for each in affines]
        return [np.vstack([each, [0, 0, 0, 1]]) for each in rows]

    @functools.cached_property
    def _registrations(self) -> dict[tuple[str | None, str | None], Element]:
        found = self._root.iterfind("ViewRegistrations/ViewRegistration")
        return {(each.get("setup"), each.get("timepoint")): each for each in found}

    def _channel(self, setup: Element) -> Json:
        def entry(kind: str) -> Element:
            wanted = setup.findtext(f"attributes/{kind}")
            listed = self._root.iterfind(f".//ViewSetups/Attributes[@name='{kind}']/*")
            return next((e for e in listed if e.findtext("id") == wanted), Element(kind))

        rgba = _numbers(entry("displaysettings").findtext("color"), 4)
        rgb = None if rgba is None else rgba[:3].tolist()
        return channel(entry("channel").findtext("name"), rgb)


def choose_view(
    described: SpimData,
    stored: Mapping[int, Sequence[int]],
    volume: Callable[[int, int], tuple[Pixels, Location]],
    wanted: Wanted,
    is_complete: bool = True,
) -> Dataset:
    """`stored` has the time points of each setup. `volume` gives a view's pixels and its file.

    Unless `is_complete`, the user has left some out.
    """
    setups = sorted(setup for setup, times in stored.items() if times)
    listed = [Listed(described.name(s), volume(s, stored[s][0])[0].shape) for s in setups]
    found = {time for times in stored.values() for time in times}
    all_times = found.union(described.times() or with_skipped(found))

    def read(index: int) -> Dataset:
        setup, times = setups[index], sorted(stored[setups[index]])
        parts, files = zip(*(volume(setup, time) for time in times), strict=True)
        if len({(part.shape, part.dtype) for part in parts}) != 1 or len(parts[0].shape) != 3:
            raise InputError(
                f"The volumes in {files[0].name} differ in size. Choose one by its path."
            )
        leading = (len(parts),) * (len(parts) > 1)
        image = Image(Stacked(leading, parts), "t" * len(leading) + "zyx")
        image = described.described(image, setup, times)
        if is_complete and (lacking := sorted(all_times - set(times))):
            image = image.warning(
                f"this view lacks {len(lacking):,} of the dataset's time points, from number "
                f"{lacking[0]} on. The result holds the others, one after the other"
            )
        return Dataset({"": image}, list(dict.fromkeys(files)))

    return choose_series(listed, wanted, read)


def with_skipped(times: Collection[int]) -> range:
    """Time points may be numbered in any even steps."""
    first = min(times, default=0)
    every = range(first, max(times, default=0) + 1, math.gcd(*(t - first for t in times)) or 1)
    check_limit(len(every), MOST_FIELDS, "time points, by their numbers")
    return every


def numbered(names: Iterable[str], pattern: str) -> dict[int, str]:
    """The names that fit a pattern with one number, by that number and in its order."""
    matches = (re.fullmatch(pattern.format("([0-9]{1,9})"), name) for name in names)
    return dict(sorted((int(match[1]), match[0]) for match in matches if match))


def _placed(
    affine: Array, sizes: Array | None, has_unit: bool
) -> tuple[Array | None, Array | None]:
    """The voxel size, and the position if the transform does no more than scale and move."""
    scales = np.diag(affine)[:3]
    others = np.abs(affine[:3, :3] - np.diag(scales)).max()
    if scales.min() < 1e-30 or others > _TOLERANCE * scales.min():
        return sizes, None
    if sizes is None or (not has_unit and (sizes == 1).all()):
        sizes = scales
    # The transform counts in the voxel's unit, in its shortest edge, or in voxels.
    is_to_scale = np.allclose(sizes * scales[0], scales * sizes[0], 1e-3, 0) or (scales == 1).all()
    return sizes, affine[:3, 3] / scales * sizes if is_to_scale else None


def _dropped(what: str) -> str:
    return f"BigDataViewer's transform {what}. Use the input's XML to place the result"


def _product(affines: Sequence[Array]) -> Array:
    with np.errstate(all="ignore"):
        whole: Array = functools.reduce(np.matmul, affines, np.eye(4))
    return whole if np.abs(whole).max() < 1e30 else np.zeros((4, 4))


def _whole(text: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,9}\s*", text):
        raise InputError(f"BigDataViewer's XML has {text!r:.40} for a number. Export it again.")
    return int(text)


def _numbers(text: str | None, count: int) -> Array | None:
    with contextlib.suppress(ValueError):
        numbers = np.array((text or "").split(), float)
        if len(numbers) == count and (np.abs(numbers) < 1e30).all():
            return numbers
    return None
