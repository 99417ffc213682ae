"""Decide from what is at the output path whether to start, resume, replace or refuse."""

import contextlib
from typing import Literal, NamedTuple

from tiledmpg._version import __version__
from tiledmpg.core.errors import InputError
from tiledmpg.engine.pools.pool import Pool
from tiledmpg.engine.recheck import changed_input, has_pyramid_of, unreproduced
from tiledmpg.engine.window import Stage
from tiledmpg.io.writers.layout import Layout
from tiledmpg.run.input.source import Input
from tiledmpg.run.job.migration import as_read_by, has_other_guess, stores_guess
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.job.record import FORMAT_VERSION, InputForm, Record, read_record
from tiledmpg.run.job.same_input import change_since_completion, change_since_start, is_vouched_for
from tiledmpg.run.job.stages import layout_of, stages_of

Action = Literal["start", "replace", "resume", "complete"]

_AS_IT_WAS = "Resume it as it was"


class Decision(NamedTuple):
    """What to do and where, the record of a job to resume or that is complete, and what to say."""

    action: Action
    output: Output
    record: Record | None = None
    notice: str | None = None


def admit(source: Input, output: Output, pool: Pool) -> Decision:
    """Decide what to do, and change nothing. Raises `InputError` if the job may not run."""
    output = Output.at(output.location)
    state = output.state()
    if state == "other":
        raise InputError(
            f"{output.obstacle()} already exists and is not an image, so it is never "
            "replaced. Choose another output."
        )
    if state == "complete":
        if provenance := output.provenance():  # which another run may just have removed
            return _for_complete(source, output, provenance, pool)
        return admit(source, output, pool)
    if state == "unfinished":
        return _for_unfinished(source, output, pool)
    if state == "absent":
        return Decision("start", output)
    return _replace(source, output, "already exists")


def job_with_its_guess(output: Output) -> Record | None:
    """The record of a job at the output whose axes stand. `admit` deals with one that is bad.

    Another release may have guessed otherwise, which stands only once its job is complete.
    """
    with contextlib.suppress(InputError):
        state = output.state()
        if state == "unfinished" and (record := read_record(output.ledger)):
            return record if record.guessed_axes and not _is_of_another_release(record) else None
        if state == "complete" and (record := output.provenance()):
            return record if record.guessed_axes or not stores_guess(record.format) else None
    return None


def _for_complete(source: Input, output: Output, provenance: Record, pool: Pool) -> Decision:
    options = source.options
    if options.run.overwrite and not options.run.part and not options.batch.was_overwritten:
        return _replace(source, output, "already exists")
    if not (reason := provenance.difference(options, InputForm.of(source))):
        layout, stages = _planned(source, provenance, output)
        reason = output.damage(provenance, layout)
        reason = reason or change_since_completion(source, provenance, stages, pool)
    if reason:
        return _replace(source, output, f"already exists, and {reason}")
    return Decision("complete", output, provenance)


def _for_unfinished(source: Input, output: Output, pool: Pool) -> Decision:
    options, ledger = source.options, output.ledger
    if output.is_being_cleared():  # an earlier run was allowed to replace it
        return Decision("replace", output.replacing(source.dataset))
    # In this order, since another run may start meanwhile, and stores its record first.
    has_work = any(ledger.names())
    try:
        record = read_record(ledger)
    except InputError:
        if not options.run.overwrite:
            raise
        return _replace(source, output, "holds a damaged job")
    if record is None and has_work:
        if output.state() != "unfinished":  # another run has completed it
            return admit(source, output, pool)
        return _replace(source, output, "holds finished windows, but no record of their job")
    if not options.run.overwrite and output.has_other_file(record):
        return _replace(source, output, "already exists")
    if record is None:
        return Decision("start", output)
    if _is_of_another_release(record):
        return _for_another_release(source, output, record, pool)
    if reason := record.difference(options, InputForm.of(source)):
        return _replace(source, output, f"holds an unfinished job, and {reason}", _AS_IT_WAS)
    _, stages = _planned(source, record, output)
    if reason := change_since_start(source, record, stages, ledger, pool):
        return _replace(source, output, f"holds an unfinished job, and {reason}", _AS_IT_WAS)
    if tuple(stage.array.grid for stage in stages) != record.grids:
        finding = "holds an unfinished job whose arrays are cut into other shards"
        return _replace(source, output, finding, "Finish it with the installation that began it")
    return Decision("resume", output, record)


def _is_of_another_release(record: Record) -> bool:
    is_ours = (record.version, record.format) == (__version__, FORMAT_VERSION)
    return not is_ours or _has_other_weights(record)


def _has_other_weights(record: Record) -> bool:
    corrections = (recipe.correction for setup in record.setups for recipe in setup.channels)
    return any(each.has_other_weights for each in corrections if each)


def _for_another_release(source: Input, output: Output, record: Record, pool: Pool) -> Decision:
    """Decide on another release's job, which may have read or denoised the same files otherwise."""
    options, begun = source.options, f"holds an unfinished job of tiledmpg {record.version}"
    guessed_otherwise = has_other_guess(source, record.setup_of, record.guessed_axes)
    as_read_then = as_read_by(record.options, options, guessed_otherwise)
    if reason := record.difference(as_read_then, record.input):
        return _replace(source, output, f"{begun}, and {reason}", _AS_IT_WAS)
    is_same_input = is_vouched_for(source, record)
    if guessed_otherwise:
        reason = f"it took the axes for {record.options.axes}, and they seem to be {options.axes}"
    elif not (reason := record.difference(options, InputForm.of(source))):
        _, stages = _planned(source, record, output)
        if is_same_input:
            region = changed_input(stages, output.ledger)
            reason = region and f"it read other pixels within {region}"
        else:
            reason = change_since_start(source, record, stages, output.ledger, pool)
        grids = tuple(stage.array.grid for stage in stages)
        if not reason and (grids != record.grids or not has_pyramid_of(stages, output.ledger)):
            reason, is_same_input = "its pyramid was laid out for another voxel size", True
        if not reason and _has_other_weights(record):
            reason, is_same_input = "its learned step had other weights", True
        if not reason and (region := unreproduced(stages, output.ledger, pool.capacity())):
            reason, is_same_input = f"it denoised {region} by another method", True
    if not reason:
        return Decision("resume", output, record)
    if not is_same_input or options.run.part:
        otherwise = "Run it once without --part" if is_same_input else _AS_IT_WAS
        return _replace(source, output, f"{begun}, and {reason}", otherwise)
    notice = (
        f"{output.location} {begun}, which this release cannot go on with: {reason}. "
        "Two kinds of result are never mixed, so its finished work is done again."
    )
    return Decision("replace", output.replacing(source.dataset), notice=notice)


def _planned(source: Input, record: Record, output: Output) -> tuple[Layout, list[Stage]]:
    layout = layout_of(source, record.setup_of, record.contrast)
    return layout, stages_of(layout, record.setup_of, source.options, output.ledger.root)


def _replace(
    source: Input, output: Output, finding: str, otherwise: str = "Choose another output"
) -> Decision:
    options, location = source.options, output.location
    if not options.run.overwrite:
        place = output.ledger.root if output.replaces else location
        raise InputError(f"{place} {finding}. {otherwise}, or replace it with --overwrite.")
    if options.run.part:
        places = [each for each in (location, output.partial) if each.exists()]
        raise InputError(
            "With --part, the parts would delete each other's work. "
            f"Remove {' and '.join(map(str, places))} first."
        )
    return Decision("replace", output.replacing(source.dataset))
