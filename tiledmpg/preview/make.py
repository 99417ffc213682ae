"""`tiledmpg preview`: see the result on a few crops before the whole job is run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import duration_text, sides_text
from tiledmpg.core.values import PathLike
from tiledmpg.engine.estimate import job_seconds
from tiledmpg.engine.plan import check_chunks_fit, plan_stages
from tiledmpg.engine.pools.pool import Capacity
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.selection import parse_region
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location
from tiledmpg.io.storage.overlap import find_overlap
from tiledmpg.method.check import Check
from tiledmpg.method.noise.missing import measured_values
from tiledmpg.method.noise.model import is_silent, unit_of, zero_of_intensity
from tiledmpg.method.options import MethodOptions
from tiledmpg.preview.crops import Comparison, Place, choose_places, compare, region_box
from tiledmpg.preview.draw import ChannelView, cut_rows, draw_preview
from tiledmpg.preview.sheet import SOFTWARE, maker_of, shortened
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.input.source import Input, channel_count
from tiledmpg.run.input.unnamed_axis import examining_within
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.job.output.replacing import set_aside
from tiledmpg.run.job.stages import layout_of, stages_of
from tiledmpg.run.messages import announce_guess, notes_on, warn
from tiledmpg.run.options.groups import Request
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.prepared import Prepared, prepare, tuners_of
from tiledmpg.run.prepare.survey import Survey
from tiledmpg.run.prepare.tuner import Tuner

MOST_CHANNELS_SHOWN, MOST_STRENGTHS = 16, 6


def make_preview(
    path: PathLike, picture: PathLike, requests: Sequence[Request], capacity: Capacity
) -> float:
    """Write the picture, and return the seconds that the whole job should take.

    The requests differ in their strength. Their region only says what to show: settings come from
    the whole image, as they do in the job.
    """
    location, region = locate(picture), requests[0].selection.region
    whole = requests[0].updated(region=None)
    with opened_input(path, whole, depth_test=examining_within(capacity)) as source:
        images, options, axes = source.dataset.images, source.options, source.image.axes
        letters = options.axes or ""  # a region follows the input's own order
        shown = parse_region(region, Axes(letters, tuple(map(axes.size, letters))))
        channels = [
            (number, channel)
            for number, each in enumerate(source.sets)
            for channel in range(channel_count(each))
            if channel in shown.get("c", [channel])
        ]
        is_foreign = _check_picture(source, location)
        check_chunks_fit(source.pixels, capacity)
        _check_counts(len(requests), len(channels))
        announce_guess(source.guess)
        tuners = list(tuners_of(source))
        prepared = [prepare(source, tuners, each.method.strength) for each in requests]
        warn(prepared[0].warnings)
        trial = _Trial(source, prepared, capacity)
        seconds = trial.job_seconds(location)
        views = [trial.view(tuners[n], channel, shown, len(channels)) for n, channel in channels]
    fields = f"{len(images):,} images, such as " if len(images) > 1 else ""
    summary = (
        f"{fields}{sides_text(axes.shape)} ({axes.letters}). The whole job should take about "
        f"{duration_text(seconds)} on {capacity.threads} core(s)."
    )
    names = [_column_name(each.method) for each in requests]
    sheet = draw_preview(shortened(locate(path).name), summary, views, names)
    if is_foreign:
        set_aside(location)
    sheet.save(location)
    return seconds


@dataclass(frozen=True)
class _Trial:
    """A job with all its settings resolved, once for each strength."""

    source: Input
    prepared: Sequence[Prepared]
    capacity: Capacity

    def job_seconds(self, anywhere: Location) -> float:
        """The time of the job that `denoise` would plan, for an output that is never written."""
        kind = Output(anywhere).kind_for(self.source.dataset)
        options = replace(self.source.options, output_kind=kind, maps=None)  # maps cost no time
        setups = self.prepared[0].setups
        layout = layout_of(replace(self.source, options=options), setups, contrast=())
        stages = stages_of(layout, setups, options, anywhere)
        return job_seconds(plan_stages(stages, self.capacity), self.capacity, is_fitted=True)

    def view(
        self, tuner: Tuner, channel: int, region: Mapping[str, range], channels_shown: int
    ) -> ChannelView:
        """Denoise a few places of a channel."""
        source, survey = self.source, tuner.surveys[channel]
        comparisons, rows = [], []
        for place in _places(tuner, channel, region, channels_shown):
            image = tuner.images[place.path]
            each = [Denoiser(one.setups[place.path], source.options) for one in self.prepared]
            dtype = np.dtype(each[0].setup.dtype)
            comparisons.append(compare(image, place, each, dtype, self.capacity.threads))
            recipe = each[0].recipes[channel]
            rows += cut_rows(comparisons[-1], recipe, image, source.options)
        named, _, fit, _, warnings = self.prepared[0].findings[tuner.first_channel + channel]
        title = named._replace(series=shortened(named.series)).title
        title = f"{title}: {shortened(named.name)}" if named.name else title
        warnings += tuple(_rounding_warnings(comparisons, survey))
        return ChannelView(title, warnings, notes_on(recipe), fit, rows)


def _places(
    tuner: Tuner, channel: int, region: Mapping[str, range], channels_shown: int
) -> list[Place]:
    path, main = next(item for item in tuner.images.items() if channel < item[1].axes.size("c"))
    if spans := {letter: span for letter, span in region.items() if letter != "c"}:
        if any(span.stop > main.axes.size(letter) for letter, span in spans.items()):
            raise InputError(f"The region lies outside the series {path}. Choose with --series.")
        return [Place(path, region_box(region, main.axes, channel))]
    # About four rows in all, but always a bright place and a dim one. A volume's take two each.
    count = max(4 - channels_shown - (main.axes.volume_shape[0] > 3), 2)
    return choose_places(tuner.surveys[channel], tuner.images, channel, count)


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
    unit = unit_of(model)
    check = Check.from_sums([intensity / unit, change / unit, pixels])
    if check.intensity_harm <= 1:
        return []
    return [
        f"conversion to {comparisons[0].results[0].dtype} changes the total intensity of these "
        f"crops by {check.intensity_change:+.1%}. To measure from them, use --dtype float32"
    ]


def _column_name(options: MethodOptions) -> str:
    if not options.is_as_written:
        return f"denoised, strength {options.strength:g}"
    return f"denoised, λ1 {options.lambda1:g}, λ2 {options.lambda2:g}"


def _check_picture(source: Input, picture: Location) -> bool:
    """Returns whether it replaces a PNG of another program."""
    if not picture.name.lower().endswith(".png"):
        raise InputError(f"The preview is a PNG, so {picture.name} must end in .png.")
    if find_overlap([picture], source.files, is_thorough=picture.exists()):
        raise InputError(
            f"The picture {picture} would overwrite or lie in the input. Choose a path outside it."
        )
    maker = maker_of(picture) if picture.exists() else SOFTWARE
    if maker != SOFTWARE and (maker is None or not source.options.run.overwrite):
        fix = "" if maker is None else ", or add --overwrite"
        raise InputError(f"{picture} exists and is not a preview. Choose another name{fix}.")
    return maker != SOFTWARE


def _check_counts(strengths: int, channels: int) -> None:
    if strengths > MOST_STRENGTHS:
        raise InputError(f"A preview shows at most {MOST_STRENGTHS} strengths. Give fewer.")
    if channels > MOST_CHANNELS_SHOWN:
        raise InputError(
            f"A preview shows at most {MOST_CHANNELS_SHOWN} of these {channels} channels. "
            "Choose with --channels or --series."
        )
