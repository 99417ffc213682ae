"""`tiledmpg preview`: see the result on a few crops before the whole job is run."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import PIL.Image

from tiledmpg.aliases import PathLike
from tiledmpg.api.messages import notes, warn
from tiledmpg.api.record import Order, stages_of
from tiledmpg.api.request import Request
from tiledmpg.api.settings import Setup, set_up_variants
from tiledmpg.api.survey import Survey
from tiledmpg.errors import InputError
from tiledmpg.formats.faults import DamagedError, decoding
from tiledmpg.formats.layout import OME_VERSIONS, Kind
from tiledmpg.formats.location import Location, locate
from tiledmpg.formats.selection import Region, axes_of, parse_region
from tiledmpg.jobs.plan import Capacity, job_seconds, plan_stages
from tiledmpg.jobs.pools import choose_pool
from tiledmpg.noise.missing import measured_values
from tiledmpg.noise.model import is_silent, zero_of_intensity
from tiledmpg.preview.crops import Comparison, Place, choose_places, compare, region_box
from tiledmpg.preview.draw import ChannelView, draw_preview
from tiledmpg.preview.rows import cut_rows
from tiledmpg.preview.sheet import SOFTWARE, shortened
from tiledmpg.restore.check import Check
from tiledmpg.restore.design import Wishes
from tiledmpg.text import duration_text, sides_text

MOST_CHANNELS_SHOWN, MOST_STRENGTHS = 16, 6


def make_preview(
    source: PathLike,
    picture: PathLike,
    variants: Sequence[Wishes],
    *,
    region: Region | None = None,
    workers: int | None = None,
    memory: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> float:
    """Write the picture, and return the seconds that the whole job should take.

    `region` only says what to show. Settings come from the whole image, as they do in the job.
    """
    location, capacity = locate(picture), choose_pool("threads", workers, memory).capacity()
    with contextlib.closing(Request.open(source, variants[0], **options)) as request:
        shown = parse_region(region, request.stored_axes)
        channels = shown.get("c", range(len(request.channel_numbers)))
        _check_picture(request, location, overwrite)
        _check_counts(len(variants), len(channels))
        surveys = request.surveys()
        warn(request.notices(surveys))
        images = request.dataset.images
        setups = set_up_variants(images, surveys, request.options, variants)
        trial = _Trial(request, surveys, setups, capacity)
        seconds = trial.job_seconds(location)
        views = [trial.view(channel, shown, len(channels)) for channel in channels]
    axes = axes_of(request.image)
    fields = f"{len(images):,} fields of " if len(images) > 1 else ""
    summary = (
        f"{fields}{sides_text(axes.shape)} ({axes.letters}). The whole job should take about "
        f"{duration_text(seconds)} on {capacity.threads} core(s)."
    )
    names = list(map(_column_name, variants))
    draw_preview(shortened(request.source.name), summary, views, names).save(location)
    return seconds


@dataclass(frozen=True)
class _Trial:
    """A job with all its settings resolved, once for each strength."""

    request: Request
    surveys: Sequence[Survey]
    setups: Sequence[Mapping[str, Setup]]
    capacity: Capacity

    def job_seconds(self, anywhere: Location) -> float:
        """The time of the job that `denoise` would plan, for an output that is never written."""
        kind: Kind = "zarr" if self.request.dataset.is_plain_zarr else "ome-zarr"
        order = Order(self.request, kind, OME_VERSIONS[0], fingerprint={})
        record = order.record_of(self.surveys, self.setups[0])
        stages = stages_of(record, order.layout(record), anywhere)
        return job_seconds(plan_stages(stages, self.capacity))

    def view(self, channel: int, region: Mapping[str, range], channels_shown: int) -> ChannelView:
        """Denoise a few places of a channel."""
        request, survey = self.request, self.surveys[channel]
        comparisons, rows = [], []
        for place in self._places(channel, region, channels_shown):
            image = request.dataset.images[place.path]
            setups = [setups[place.path] for setups in self.setups]
            comparisons.append(compare(image, place, setups, request.dtype, self.capacity.threads))
            recipe = setups[0].denoiser.recipes[channel]
            rows += cut_rows(comparisons[-1], recipe, image, request.options)
        label = request.image.channels[channel].get("label")
        title = f"Channel {request.channel_numbers[channel]}"
        warnings = [*survey.fit.warnings, *_rounding_warnings(comparisons, survey)]
        title = f"{title}: {shortened(label)}" if label else title
        return ChannelView(title, warnings, notes([recipe], [channel]), survey.fit, rows)

    def _places(
        self, channel: int, region: Mapping[str, range], channels_shown: int
    ) -> list[Place]:
        images, main = self.request.dataset.images, self.request.image
        if region.keys() - {"c"}:
            path = next(path for path, image in images.items() if image is main)
            return [Place(path, region_box(region, axes_of(main), channel))]
        # About four rows in all, but always a bright place and a dim one. A volume's take two each.
        count = max(4 - channels_shown - (axes_of(main).volume_shape[0] > 3), 2)
        return choose_places(self.surveys[channel], images, channel, count)


def _rounding_warnings(comparisons: Sequence[Comparison], survey: Survey) -> list[str]:
    """Dim counts lose intensity when they are rounded, which is better known before the job."""
    model = survey.fit.model
    if is_silent(model):
        return []
    intensity = change = pixels = 0.0
    for comparison in comparisons:
        present = np.isfinite(measured_values(comparison.noisy, survey.padding))
        exact = comparison.unrounded[present].astype(np.float64)
        intensity += np.sum(exact - zero_of_intensity(model))
        change += np.sum(comparison.results[0][present] - exact)
        pixels += exact.size
    unit = max(model.gain, model.read_noise)
    check = Check.from_sums([intensity / unit, change / unit, pixels])
    if not check.has_changed_intensity:
        return []
    return [
        f"conversion to {comparisons[0].results[0].dtype} changes the total intensity of these "
        f"crops by {check.intensity_change:+.1%}. To measure from them, use --dtype float32"
    ]


def _column_name(wishes: Wishes) -> str:
    if wishes.lambda1 is None:
        return f"denoised, strength {wishes.strength:g}"
    return f"denoised, λ1 {wishes.lambda1:g}, λ2 {wishes.lambda2:g}"


def _check_picture(request: Request, picture: Location, overwrite: bool) -> None:
    if not picture.name.lower().endswith(".png"):
        raise InputError(f"The preview is a PNG, so {picture.name} must end in .png.")
    if any(place.holds(picture) for place in request.files):
        raise InputError(
            f"The picture {picture} would overwrite or lie in the input. Choose a path outside it."
        )
    maker = _maker(picture) if picture.exists() else SOFTWARE
    if maker != SOFTWARE and (maker is None or not overwrite):
        fix = "" if maker is None else ", or add --overwrite"
        raise InputError(f"{picture} exists and is not a preview. Choose another name{fix}.")


def _check_counts(strengths: int, channels: int) -> None:
    if strengths > MOST_STRENGTHS:
        raise InputError(f"A preview shows at most {MOST_STRENGTHS} strengths. Give fewer.")
    if channels > MOST_CHANNELS_SHOWN:
        raise InputError(
            f"A preview shows at most {MOST_CHANNELS_SHOWN} of these {channels} channels. "
            "Choose with --channels."
        )


def _maker(picture: Location) -> str | None:
    """The program that a PNG names as its maker; None if the file is no PNG."""
    try:
        with picture.open() as file, decoding(), PIL.Image.open(file, formats=["PNG"]) as image:
            return str(image.info.get("Software", ""))
    except (DamagedError, IsADirectoryError):
        return None
