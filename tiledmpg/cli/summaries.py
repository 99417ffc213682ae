"""Reports, plans and noise models as the command prints them."""

import math
from collections.abc import Sequence

from tiledmpg.cli.terminal import say
from tiledmpg.core.text import Json, duration_text, sides_text, size_text, some_of
from tiledmpg.io.image.calibration import unit_symbol
from tiledmpg.io.storage.locate import locate
from tiledmpg.method.noise.model import model_text
from tiledmpg.run.batch.folder import BatchFolder
from tiledmpg.run.input.channels import Channel
from tiledmpg.run.job.report import Plan, Report
from tiledmpg.run.messages import by_kind


def show_report(report: Report) -> None:
    """Summarise a run."""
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
    """Describe a dry run."""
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
    """Describe a dry run of a batch."""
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
    return [
        Channel(*each).title
        for each in zip(report.channels, report.channel_names, report.series, strict=True)
    ]


def _image_text(report: Report) -> str:
    """As "5 x 64 x 64 (zyx), voxel size 2 x 0.25 x 0.25 µm"."""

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
    several = f"{report.images:,}, such as " * (report.images > 1)
    return f"{several}{sides_text(report.shape)} ({report.axes}), voxel size {voxel}{timing}"
