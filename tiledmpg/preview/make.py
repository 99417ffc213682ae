"""`tiledmpg preview`: see the result on a few crops before the whole job is run."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import PIL.Image

from tiledmpg.aliases import PathLike
from tiledmpg.api.record import Order, stages_of
from tiledmpg.api.request import Request
from tiledmpg.api.settings import coupling_of, notices, set_up
from tiledmpg.api.survey import Survey, survey_channel, warn
from tiledmpg.errors import InputError
from tiledmpg.formats.image import Calibration
from tiledmpg.formats.location import Location, locate
from tiledmpg.formats.selection import Region, axes_of, parse_region
from tiledmpg.jobs.plan import job_seconds, plan_stages
from tiledmpg.jobs.pools import choose_pool
from tiledmpg.noise.fit import NoiseFit, fit_noise
from tiledmpg.noise.line import Camera
from tiledmpg.preview.crops import choose_boxes, compare, region_box
from tiledmpg.preview.draw import ChannelView, draw_preview
from tiledmpg.preview.sheet import SOFTWARE, shortened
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
    location = locate(picture)
    capacity = choose_pool("threads", workers, memory).capacity()
    with contextlib.closing(Request.open(source, variants[0], **options)) as request:
        image, axes = request.image, axes_of(request.image)
        _check(request, location, variants, overwrite)
        shown = parse_region(region, request.stored_axes)
        path = next(path for path, other in request.dataset.images.items() if other is image)
        surveys = request.surveys()
        warn(notices(surveys, request.options))
        setups = [
            set_up(request.dataset.images, surveys, replace(request.options, wishes=w))
            for w in variants
        ]

        order = Order(request, "zarr" if request.dataset.is_plain_zarr else "ome-zarr", "0.5", {})
        record = order.record_of(surveys, setups[0])
        seconds = job_seconds(
            plan_stages(stages_of(record, order.layout(record), location), capacity)
        )

        count = {1: 3, 2: 2}.get(len(surveys), 1) - (axes.volume_shape[0] > 3 and len(surveys) < 3)
        views = []
        for channel, survey in enumerate(surveys):
            # A plate's sample is pooled, and does not say where in this field to look.
            own = survey_channel([image], channel, request.options) if path else survey
            boxes = (
                [region_box(shown, axes, channel)]
                if shown
                else choose_boxes(own, axes, channel, count)
            )
            comparisons = [
                compare(image.pixels, box, [s[path] for s in setups], request.dtype)
                for box in boxes
            ]
            label = image.channels[channel].get("label")
            title = f"Channel {channel}: {shortened(label)}" if label else f"Channel {channel}"
            views.append(ChannelView(title, _with_points(survey), survey.padding, comparisons))

    heading = [
        f"{shortened(request.source.name)} {path}",
        f"{sides_text(axes.shape)} ({axes.letters}). The whole job should take about "
        f"{duration_text(seconds)} on {capacity.threads} core(s).",
    ]
    planes, _, columns = coupling_of(image, request.options)
    pixel = image.calibration.get(axes.volume_order[-1], Calibration())
    strengths = [wishes.strength for wishes in variants]
    draw_preview(heading, views, strengths, axes, pixel, columns / planes if planes else 1).save(
        location
    )
    return seconds


def _with_points(survey: Survey) -> NoiseFit:
    """A model that the user gave is shown against measured points too."""
    if survey.fit.points.level.size or survey.fit.warnings:
        return survey.fit
    return replace(survey.fit, points=fit_noise(survey.pixels, survey.padding, Camera()).points)


def _check(
    request: Request, picture: Location, variants: Sequence[Wishes], overwrite: bool
) -> None:
    if not picture.name.lower().endswith(".png"):
        raise InputError(f"The preview is a PNG, so {picture.name} must end in .png.")
    if any(place.holds(picture) for place in (request.source, *request.dataset.files)):
        raise InputError(
            f"The picture {picture} would overwrite or lie in the input. Choose a path outside it."
        )
    if (
        picture.exists()
        and (maker := _maker(picture)) != SOFTWARE
        and (maker is None or not overwrite)
    ):
        fix = "" if maker is None else ", or add --overwrite"
        raise InputError(f"{picture} exists and is not a preview. Choose another name{fix}.")
    if len(variants) > MOST_STRENGTHS:
        raise InputError(f"A preview shows at most {MOST_STRENGTHS} strengths. Give fewer.")
    if (channels := axes_of(request.image).size("c")) > MOST_CHANNELS_SHOWN:
        raise InputError(
            f"A preview shows at most {MOST_CHANNELS_SHOWN} of these {channels} channels. "
            "Choose with --channels."
        )


def _maker(picture: Location) -> str | None:
    """The program that a PNG names as its maker; None if the file is no PNG."""
    try:
        with picture.open() as file, PIL.Image.open(file, formats=["PNG"]) as image:
            return str(image.info.get("Software", ""))
    except (OSError, PIL.Image.DecompressionBombError):
        return None
