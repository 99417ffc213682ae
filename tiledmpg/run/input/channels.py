"""The channels that a job measures one by one, and what messages call them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from tiledmpg.core.text import some_of
from tiledmpg.io.image.image import Dataset, Image
from tiledmpg.run.options.groups import Options

# Each costs a second, and lengthens the record. Unfinished jobs rely on this number.
_MOST_SERIES_FITTED_APART = 100


class Channel(NamedTuple):
    """Its number and name in the input. `series` is empty unless those have noise of their own."""

    number: int
    name: str = ""
    series: str = ""

    @property
    def title(self) -> str:
        """As it begins a line."""
        return (
            f"Series {self.series}, channel {self.number}"
            if self.series
            else f"Channel {self.number}"
        )


def noise_sets(dataset: Dataset) -> list[Mapping[str, Image]]:
    """A plate's fields are one set. Each series is its own, unless there are very many."""
    if not dataset.is_collection:
        return [dataset.images]
    sets: dict[object, dict[str, Image]] = {}
    for path, image in dataset.images.items():
        kind = image.axes, image.pixels.dtype, _names(image)
        key = path if len(dataset.images) <= _MOST_SERIES_FITTED_APART else kind
        sets.setdefault(key, {})[path] = image
    return list(sets.values())


def channels_of(sets: Sequence[Mapping[str, Image]], options: Options) -> Iterator[Channel]:
    """Those of each set in turn."""
    for images in sets:
        series = series_text(images) if len(sets) > 1 else ""
        for index, name in enumerate(_names(images[fullest(images)])):
            number = options.channels[index] if options.channels else index
            yield Channel(number, name, series)


def fullest(images: Mapping[str, Image]) -> str:
    """The path of the first with the most channels."""
    return max(images, key=lambda path: images[path].axes.size("c"))


def series_text(images: Mapping[str, Image]) -> str:
    """Names a set by its place in the output."""
    path, first = next(iter(images.items()))
    if len(images) > 1:
        return f"{path} and {len(images) - 1:,} like it"
    return f"{path} ({first.name})" if first.name not in ("", path) else path


def channels_text(some: Sequence[Channel], every: Sequence[Channel]) -> str:
    """Names some of several."""
    numbers = sorted({channel.number for channel in some})
    series = list(dict.fromkeys(channel.series for channel in some))
    within = [channel for channel in every if channel.series in series]
    if len(some) == len(every):
        return "all series" if series[0] else "all channels"
    where = f"series {some_of(series)}" * bool(series[0])
    if len(some) == len(within):
        return where
    if len(some) < sum(channel.number in numbers for channel in within):
        return some_of([f"series {each.series} channel {each.number}" for each in some])
    which = f"channel{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
    return f"{which} of {where}" if where else which


def _names(image: Image) -> tuple[str, ...]:
    return tuple(str(channel.get("label") or "") for channel in image.channels)


def channel_count(images: Mapping[str, Image]) -> int:
    """Fields of a plate may differ in how many channels they have."""
    return max(image.axes.size("c") for image in images.values())
