"""What each command does. Their keyword arguments are the parsed flags."""

import json as json_module
import time
from collections.abc import Callable
from typing import Any

from tiledmpg.api import denoise_file, denoise_files
from tiledmpg.cli.summaries import (
    show_batch,
    show_batch_plan,
    show_batch_status,
    show_plan,
    show_report,
)
from tiledmpg.cli.terminal import COMPLETE, FAILED, say
from tiledmpg.core.errors import BatchError, InputError
from tiledmpg.core.text import duration_text
from tiledmpg.engine.pools.pool import choose_pool
from tiledmpg.io.storage.locate import locate
from tiledmpg.method.noise.model import findings_text, model_text
from tiledmpg.run.batch.folder import BatchFolder
from tiledmpg.run.batch.listing import batch_status, is_batch
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.job.report import job_status
from tiledmpg.run.messages import announce_guess, by_channel, warn
from tiledmpg.run.options.groups import Request
from tiledmpg.run.options.noise_file import noise_to_text, write_noise_file
from tiledmpg.run.prepare.prepared import tuners_of


def denoise(
    json: bool = False, quiet: bool = False, scheduler: str = "threads", **options: Any
) -> int:
    """The main job."""
    report = denoise_file(quiet=quiet or json, scheduler=scheduler, **options)
    if json:
        print(json_module.dumps(report.to_dict(), indent=2))
    elif options.get("dry_run") and report.plan is not None:
        show_plan(report, report.plan)
    elif not quiet:
        show_report(report)
    return COMPLETE


def batch(
    folder: str, json: bool = False, quiet: bool = False, scheduler: str = "threads", **options: Any
) -> int:
    """Many jobs. What was done is reported even if some failed."""
    started, failed = time.monotonic(), None
    try:
        reports = denoise_files(folder=folder, quiet=quiet or json, scheduler=scheduler, **options)
    except BatchError as error:
        reports, failed = error.reports, error
    if json:
        found = {
            "reports": [each.to_dict() for each in reports],
            "failures": failed.failures if failed else {},
        }
        print(json_module.dumps({"format": 1, **found}, indent=2))
    elif options.get("dry_run"):
        show_batch_plan(reports)
    elif not quiet:
        show_batch(reports, BatchFolder(locate(folder)), time.monotonic() - started)
    if failed:
        raise failed
    return COMPLETE


def estimate(source: str, json: str | None = None, **options: Any) -> int:
    """Fit and print each channel's noise."""
    with opened_input(source, Request().updated(**options)) as chosen:
        announce_guess(chosen.guess)
        if json is not None and len(chosen.sets) > 1:
            raise InputError(
                "A noise file holds the models of one series, and each of these has its own. "
                "Choose one with --series."
            )
        fits = [survey.fit for tuner in tuners_of(chosen) for survey in tuner.surveys]
    found = {channel: fit.warnings for channel, fit in zip(chosen.channels, fits, strict=True)}
    warn(by_channel(found, chosen.channels))
    models = [fit.model for fit in fits]
    if json == "-":
        print(noise_to_text(models))
        return COMPLETE
    if json is not None:
        write_noise_file(json, models)
    for channel, model in zip(chosen.channels, models, strict=True):
        name = f" ({channel.name})" if channel.name else ""
        say(f"{channel.title}{name}: {model_text(model)}")
        if findings := findings_text(model):
            say(f"  {findings}")
    if any(model.offset_guessed for model in models):
        say(
            "One image fixes the variance, but not its split into offset and read noise. "
            "Give --offset if you know it."
        )
    return COMPLETE


def preview(source: str, picture: str, **options: Any) -> int:
    """Draw a few crops before and after."""
    from tiledmpg.preview.make import make_preview

    pool = choose_pool("threads", options.pop("workers", None), options.pop("memory", None))
    requests = [
        Request().updated(**options | {"strength": s}) for s in options.get("strength", [1])
    ]
    seconds = make_preview(source, picture, requests, pool.capacity())
    say(f"Wrote {picture}. The whole job should take about {duration_text(seconds)} here.")
    return COMPLETE


def status(target: str, json: bool = False) -> int:
    """Say how far a job or a batch has come. The exit code is 1 while it is unfinished."""
    folder = BatchFolder(locate(target))
    found = batch_status(folder) if is_batch(folder) else job_status(Output.at(folder.root))
    if json:
        print(json_module.dumps(found, indent=2))
    elif "files" in found:
        show_batch_status(found)
    elif found["complete"]:
        say(f"Complete: {found['total']:,} of {found['total']:,} shards, from {found['source']}")
    else:
        share = found["done"] / (found["total"] or 1)
        say(
            f"Unfinished: {found['done']:,} of {found['total']:,} shards ({share:.0%}). "
            "The same denoise command resumes it."
        )
    return COMPLETE if found["complete"] else FAILED


def demo(folder: str) -> int:
    """Run the main job on a made-up volume."""
    from tiledmpg.preview.demo import run_demo

    result = run_demo(folder)
    show_report(result.report)
    say(f"PSNR before: {result.psnr_before:.1f} dB")
    say(f"PSNR after: {result.psnr_after:.1f} dB")
    say(f"Picture: {result.picture}")
    return COMPLETE


COMMANDS: dict[str, Callable[..., int]] = {
    command.__name__: command for command in (denoise, batch, estimate, preview, status, demo)
}
