"""What each command does. Their keyword arguments are the parsed flags."""

import contextlib
import json as json_module
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from tiledmpg.api.files import denoise_file
from tiledmpg.api.noise_file import noise_to_text, read_noise_file
from tiledmpg.api.report import Estimate, Report
from tiledmpg.api.request import Request
from tiledmpg.api.settings import notices
from tiledmpg.api.survey import warn
from tiledmpg.cli.terminal import say
from tiledmpg.errors import InputError
from tiledmpg.formats.location import locate
from tiledmpg.jobs.status import job_status
from tiledmpg.jobs.target import Target
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.design import Wishes
from tiledmpg.text import duration_text, sides_text, size_text


def denoise(
    json: bool = False, quiet: bool = False, scheduler: str = "threads", **options: Any
) -> int:
    """The main job."""
    report = denoise_file(quiet=quiet or json, scheduler=scheduler, **options)
    if json:
        print(json_module.dumps(report.to_dict(), indent=2))
    elif options.get("dry_run") and report.plan is not None:
        _show_plan(report, report.plan)
    elif not quiet:
        show_report(report)
    return 0


def estimate(source: str, json: str | None = None, **options: Any) -> int:
    """Fit and print each channel's noise."""
    with contextlib.closing(Request.open(source, Wishes(), **options)) as request:
        surveys = request.surveys()
    warn(notices(surveys, request.options))
    models = [survey.fit.model for survey in surveys]
    if json == "-":
        print(noise_to_text(models))
        return 0
    if json is not None:
        _save_noise(json, noise_to_text(models))
    for index, (model, channel) in enumerate(zip(models, request.image.channels, strict=True)):
        name = f" ({channel['label']})" if channel.get("label") else ""
        say(f"Channel {index}{name}: {_model_text(model)}")
    if any(model.offset_guessed for model in models):
        say(
            "One image fixes the variance, but not its split into offset and read noise. "
            "Give --offset if you know it."
        )
    return 0


def preview(source: str, picture: str, **options: Any) -> int:
    """Draw a few crops before and after."""
    from tiledmpg.preview.make import make_preview

    chosen = {
        field.name: options.pop(field.name) for field in fields(Wishes) if field.name in options
    }
    strengths = chosen.pop("strength", [1.0])
    seconds = make_preview(
        source, picture, [Wishes(strength, **chosen) for strength in strengths], **options
    )
    say(f"Wrote {picture}. The whole job should take about {duration_text(seconds)} here.")
    return 0


def status(target: str, json: bool = False) -> int:
    """Say how far a job has come. The exit code is 1 while it is unfinished."""
    found = job_status(Target(locate(target)))
    if json:
        print(json_module.dumps(found, indent=2))
    elif found["complete"]:
        say(f"Complete: {found['total']:,} of {found['total']:,} shards, from {found['source']}")
    else:
        share = found["done"] / (found["total"] or 1)
        say(
            f"Unfinished: {found['done']:,} of {found['total']:,} shards ({share:.0%}). "
            "The same denoise command resumes it."
        )
    return 0 if found["complete"] else 1


def demo(folder: str) -> int:
    """Run the main job on a made-up volume."""
    from tiledmpg.preview.demo import run_demo

    result = run_demo(folder)
    show_report(result.report)
    say(f"PSNR before: {result.psnr_before:.1f} dB")
    say(f"PSNR after: {result.psnr_after:.1f} dB")
    say(f"Picture: {result.picture}")
    return 0


COMMANDS: dict[str, Callable[..., int]] = {
    command.__name__: command for command in (denoise, estimate, preview, status, demo)
}


def show_report(report: Report) -> None:
    """Summarise a run."""
    if not report.complete:
        say(
            f"This part is done. {report.done:,} of {report.total:,} shards are; "
            "the last part completes the output."
        )
        return
    for index, (model, check) in enumerate(zip(report.noise, report.checks, strict=True)):
        say(f"Channel {index}: {_model_text(model)}")
        if check.residual_spread is not None:
            say(
                f"  total intensity {check.intensity_change:+.2%}, "
                f"residual spread {check.residual_spread:.2f} sd "
                f"({check.coarse_spread:.2f} coarse)"
            )
    if report.plan is None:
        say(f"{report.target} is already complete; nothing was changed.")
    else:
        say(
            f"Wrote {report.target} ({sides_text(report.shape)} {report.dtype}) in "
            f"{duration_text(report.seconds)}."
        )


def _show_plan(report: Report, plan: Estimate) -> None:
    say(
        f"Image:   {sides_text(report.shape)} ({report.axes}), "
        f"{math.prod(report.shape) / 1e6:,.1f} Mpx"
    )
    for index, model in enumerate(report.noise):
        say(f"Noise:   channel {index}: {_model_text(model)}")
    say(f"Tiles:   {sides_text(plan.tile)}, with a halo of {sides_text(plan.halo)}")
    say(
        f"Windows: {plan.windows:,} of {sides_text(plan.window)}; "
        f"{plan.concurrency} at a time, each on {plan.threads} thread(s)"
    )
    say(f"Reading: each input chunk is decoded {plan.decodes:.1f} times")
    say(f"Memory:  about {size_text(plan.peak_memory)} at the peak")
    say(f"Time:    about {duration_text(plan.seconds)}")
    say(f"Size:    {size_text(plan.output_bytes)} of {report.dtype} before compression")
    say(f"Shards:  {report.done:,} of {report.total:,} done. Nothing was written.")


def _model_text(model: NoiseModel) -> str:
    guessed = " (guessed)" if model.offset_guessed else ""
    correlation = (
        f", correlation {' '.join(f'{c:g}' for c in model.correlation)}"
        if model.correlation
        else ""
    )
    return (
        f"gain {model.gain:.4g}, offset {model.offset:.5g}{guessed}, "
        f"read noise {model.read_noise:.3g}{correlation}"
    )


def _save_noise(path: str, text: str) -> None:
    location = locate(path)
    if location.exists():
        try:
            read_noise_file(path)
        except InputError:
            raise InputError(
                f"{location} exists and is not a noise file. Choose another name."
            ) from None
    location.write(f"{text}\n".encode(), location.parent)
