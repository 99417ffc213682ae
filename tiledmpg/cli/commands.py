"""What each command does and prints. Their keyword arguments are the parsed flags."""

import math
import time
from collections.abc import Callable, Sequence
from json import dumps
from typing import Any

from tiledmpg.api import denoise_file, denoise_files
from tiledmpg.cli.terminal import COMPLETE, FAILED, say
from tiledmpg.core.errors import BatchError, InputError
from tiledmpg.core.text import duration_text, sides_text, size_text, some_of
from tiledmpg.core.values import Json
from tiledmpg.engine.pools.pool import choose_pool
from tiledmpg.io.image.calibration import unit_symbol
from tiledmpg.io.storage.locate import locate
from tiledmpg.method.noise.model import findings_text, model_text
from tiledmpg.run.batch.folder import BatchFolder
from tiledmpg.run.batch.listing import batch_status, is_batch
from tiledmpg.run.input.selecting import opened_input
from tiledmpg.run.input.source import Channel
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.job.report import Plan, Report, job_status
from tiledmpg.run.messages import announce_guess, by_channel, by_kind, warn
from tiledmpg.run.options.groups import Request
from tiledmpg.run.options.noise_file import noise_to_text, write_noise_file
from tiledmpg.run.prepare.prepared import tuners_of


def denoise(
    json: bool = False, quiet: bool = False, scheduler: str = "threads", **options: Any
) -> int:
    report = denoise_file(quiet=quiet or json, scheduler=scheduler, **options)
    if json:
        print(dumps(report.to_dict(), indent=2))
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
        listed, failures = [each.to_dict() for each in reports], failed.failures if failed else {}
        print(dumps({"format": 1, "reports": listed, "failures": failures}, indent=2))
    elif options.get("dry_run"):
        show_batch_plan(reports)
    elif not quiet:
        show_batch(reports, BatchFolder(locate(folder)), time.monotonic() - started)
    if failed:
        raise failed
    return COMPLETE


def estimate(source: str, json: str | None = None, **options: Any) -> int:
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
    from tiledmpg.preview.make import make_preview

    pool = choose_pool("threads", options.pop("workers", None), options.pop("memory", None))
    strengths = options.pop("strength", [1])
    requests = [Request().updated(**options, strength=each) for each in strengths]
    seconds = make_preview(source, picture, requests, pool.capacity())
    say(f"Wrote {picture}. The whole job should take about {duration_text(seconds)} here.")
    return COMPLETE


def status(target: str, json: bool = False) -> int:
    """Say how far a job or a batch has come. The exit code is 1 while it is unfinished."""
    folder = BatchFolder(locate(target))
    found = batch_status(folder) if is_batch(folder) else job_status(Output.at(folder.root))
    if json:
        print(dumps(found, indent=2))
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


def show_report(report: Report) -> None:
    say(f"Image: {_image_text(report)}")
    if not report.complete:
        say(
            f"This part is done. {report.done:,} of {report.total:,} shards are; "
            "the last part completes the output."
        )
        return
    for title, model, check in zip(_titles(report), report.noise, report.checks, strict=True):
        say(f"{title}: {model_text(model)}")
        if check.residual_spread is not None:
            say(
                f"  total intensity {check.intensity_change:+.2%}, "
                f"residual spread {check.residual_spread:.2f} sd "
                f"({check.coarse_spread:.2f} coarse)"
            )
    for note in report.notes:
        say(f"Note: {note}.")
    if report.plan is None:
        say(f"{report.target} is already complete; nothing was changed.")
    else:
        one = f"{sides_text(report.shape)} {report.dtype}"
        content = f"{report.images:,} images" if report.images > 1 else one
        say(f"Wrote {report.target} ({content}) in {duration_text(report.seconds)}.")


def show_plan(report: Report, plan: Plan) -> None:
    say(f"Image:   {_image_text(report)}; {math.prod(report.shape) / 1e6:,.1f} Mpx")
    for title, model in zip(_titles(report), report.noise, strict=True):
        say(f"Noise:   {title[0].lower()}{title[1:]}: {model_text(model)}")
    for note in report.notes:
        say(f"Note:    {note}.")
    say(f"Tiles:   {sides_text(plan.tile)}, with a halo of {sides_text(plan.halo)}")
    say(
        f"Windows: {plan.windows:,} of {sides_text(plan.window)}; "
        f"{plan.concurrency} at a time, each on {plan.threads} thread(s)"
    )
    say(f"Reading: each input chunk is decoded {plan.decodes:.1f} times")
    say(f"Memory:  about {size_text(plan.peak_memory)} at the peak")
    workers = f", with {plan.processes} such workers" if plan.processes > 1 else ""
    say(f"Time:    about {duration_text(plan.seconds)}{workers}")
    say(f"Size:    {size_text(plan.output_bytes)} of {report.dtype} before compression")
    say(f"Shards:  {report.done:,} of {report.total:,} done. Nothing was written.")


def show_batch(reports: Sequence[Report], folder: BatchFolder, seconds: float) -> None:
    """Summarise a batch, whose figures are in its table."""
    _show_notes(reports)
    written = sum(report.complete and report.plan is not None for report in reports)
    others = {
        "already complete": sum(report.plan is None for report in reports),
        "left for other parts to complete": sum(not report.complete for report in reports),
    }
    more = "".join(f"; {count:,} {state}" for state, count in others.items() if count)
    say(f"Wrote {written:,} output(s) in {duration_text(seconds)}{more}.")
    say(f"Table: {folder.table}")


def show_batch_plan(reports: Sequence[Report]) -> None:
    for report in reports:
        state = "" if report.plan else "; already complete"
        say(f"{report.source} -> {report.target}: {_image_text(report)}{state}")
    _show_notes(reports)
    size = sum(report.plan.output_bytes for report in reports if report.plan)
    say(f"To write: {size_text(size)} before compression. Nothing was written.")


def show_batch_status(found: Json) -> None:
    """Name the files that failed, and count the rest."""
    for file in found["files"]:
        if file["error"]:
            say(f"Failed: {file['source']}: {file['error']}")
    counts = f"{found['done']:,} of {found['total']:,} files"
    if found["complete"]:
        say(f"Complete: {counts}")
    else:
        missing = [file["output"] for file in found["files"] if file["status"] != "complete"]
        say(f"Unfinished: {counts}, without {some_of(missing)}. The same batch command resumes it.")


def _show_notes(reports: Sequence[Report]) -> None:
    for names, note in by_kind((locate(report.source).name, report.notes) for report in reports):
        say(f"Note: {some_of(names)}: {note}.")


def _titles(report: Report) -> list[str]:
    channels = zip(report.channels, report.channel_names, report.series, strict=True)
    return [Channel(*each).title for each in channels]


def _image_text(report: Report) -> str:
    """The image as text, such as "5 x 64 x 64 (zyx), voxel size 2 x 0.25 x 0.25 µm"."""

    def unit(letter: str) -> str:
        name = report.units.get(letter)
        return f" {unit_symbol(name) or name}" if name else ""

    spatial = [letter for letter in report.axes if letter in "zyx"]
    is_one_unit = len({unit(letter) for letter in spatial}) == 1
    sizes = [
        f"{report.spacing[a]:.6g}{unit(a) * (not is_one_unit or a == spatial[-1])}"
        if a in report.spacing
        else "?"
        for a in spatial
    ]
    voxel = " x ".join(sizes) if report.spacing.keys() & spatial else "unknown"
    timing = f", time step {report.spacing['t']:.6g}{unit('t')}" if "t" in report.units else ""
    several = f"{report.images:,}, such as " if report.images > 1 else ""
    return f"{several}{sides_text(report.shape)} ({report.axes}), voxel size {voxel}{timing}"
