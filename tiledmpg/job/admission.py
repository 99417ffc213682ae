"""Decide from what is at the output path whether to start, resume, replace or refuse."""

from typing import Literal

from tiledmpg import __version__
from tiledmpg.engine.ledger import Ledger
from tiledmpg.engine.recheck import changed_input, has_pyramid_of
from tiledmpg.engine.run import INPUT_WAS_UNREADABLE
from tiledmpg.errors import InputError
from tiledmpg.job.input import Input
from tiledmpg.job.output import Output
from tiledmpg.job.record import Record, read_record
from tiledmpg.job.stages import layout_of, stages_of
from tiledmpg.settings.options import Options

Action = Literal["start", "replace", "resume", "complete"]
_Decision = tuple[Action, Record | None]


def admit(source: Input, output: Output) -> _Decision:
    """What to do, and the record of the job that is to be resumed or is complete.

    It only looks. Raises `InputError` if the job may not run.
    """
    state = output.state()
    if state == "other":
        raise InputError(
            f"{output.obstacle()} already exists and is not an image, so it is never "
            "replaced. Choose another output."
        )
    if state == "complete":
        provenance = output.provenance()  # which another run may just have cleared
        return _for_complete(source, output, provenance) if provenance else admit(source, output)
    if state == "unfinished":
        return _for_unfinished(source, output)
    if state == "absent":
        return "start", None
    return _replace(source.options, output, "already exists")


def _for_complete(source: Input, output: Output, provenance: Record) -> _Decision:
    options = source.options
    reason = (
        provenance.difference(options, source.form)
        or _change_since_completion(source, provenance)
        or output.damage(provenance, layout_of(source, provenance.setup_of, provenance.contrast))
    )
    if reason or (options.overwrite and not options.part and not options.keeps_equal):
        return _replace(options, output, f"already exists, and {reason}")
    return "complete", provenance


def _for_unfinished(source: Input, output: Output) -> _Decision:
    options, ledger = source.options, output.ledger
    if output.is_being_cleared():
        return "replace", None  # an earlier run was allowed to, and died doing it
    # In this order, since another run may start meanwhile, and stores its record first.
    has_work = any(ledger.names())
    try:
        record = read_record(ledger)
    except InputError:
        if not options.overwrite:
            raise
        return _replace(options, output, "holds a damaged job")
    if record is None and has_work:
        if output.state() != "unfinished":  # another run has completed it
            return admit(source, output)
        return _replace(options, output, "holds finished windows, but no record of their job")
    if not options.overwrite and output.has_other_file(record):
        return _replace(options, output, "already exists")
    if record is None:
        return "start", None
    reason = record.difference(options, source.form) or _change_since_start(source, record, ledger)
    if record.version != __version__ and (
        reason := reason or _change_of_reading(source, record, ledger)
    ):
        finding = (
            f"holds an unfinished job of tiledmpg {record.version}, and {reason}. If the command "
            "and the input are as they were, that release read the input otherwise than this one, "
            "and two readings are never mixed"
        )
        return _replace(
            options, output, finding, "Finish it with the release and the options that began it"
        )
    if reason:
        finding = f"holds an unfinished job, and {reason}"
        return _replace(options, output, finding, "Resume it as it was")
    levels = layout_of(source, record.setup_of, record.contrast).levels
    if tuple(level.array.grid for level in levels) != record.grids:
        finding = "holds an unfinished job whose arrays are cut into other shards"
        return _replace(options, output, finding, "Finish it with the installation that began it")
    return "resume", record


def _replace(
    options: Options, output: Output, finding: str, otherwise: str = "Choose another output"
) -> _Decision:
    location = output.location
    if not options.overwrite:
        raise InputError(f"{location} {finding}. {otherwise}, or replace it with --overwrite.")
    if options.part:
        raise InputError(
            f"With --part, the parts would delete each other's work. Remove {location} first."
        )
    if foreign := output.foreign_names():
        raise InputError(
            f"{location} also holds {foreign[0]!r}, which is not part of the image, so it is "
            "not replaced. Move that out, or choose another output."
        )
    return "replace", None


def _change_since_completion(source: Input, provenance: Record) -> str | None:
    before, now = provenance.fingerprint, source.fingerprint
    if before.stamps == now.stamps or (before.content == now.content and now.whole):
        return None
    if provenance.source == source.name and _has_chance_fingerprint(source, provenance):
        return None
    return f"the input has changed, or was touched, since it was read from {provenance.source}"


def _change_since_start(source: Input, record: Record, ledger: Ledger) -> str | None:
    """An unfinished job has checksums of its input, which settle what the files leave open."""
    before, now = record.fingerprint, source.fingerprint
    if before.stamps == now.stamps:
        return None
    may_differ = ledger.has_mark(INPUT_WAS_UNREADABLE) or _has_chance_fingerprint(source, record)
    if before.content != now.content and not may_differ:
        return f"the input has changed since it was read from {record.source}"
    layout = layout_of(source, record.setup_of, record.contrast)
    region = changed_input(stages_of(layout, record.setup_of, source.options, ledger.root), ledger)
    return region and f"the input has changed within {region}"


def _change_of_reading(source: Input, record: Record, ledger: Ledger) -> str | None:
    """Another release may have taken other pixels or another voxel size from the same files."""
    layout = layout_of(source, record.setup_of, record.contrast)
    stages = stages_of(layout, record.setup_of, source.options, ledger.root)
    if tuple(stage.array.grid for stage in stages) != record.grids or not has_pyramid_of(
        stages, ledger
    ):
        return "its pyramid was laid out for another voxel size"
    region = changed_input(stages, ledger)
    return region and f"it read other pixels within {region}"


def _has_chance_fingerprint(source: Input, record: Record) -> bool:
    """0.1.0 took only the links of a web server's folders, and in no fixed order."""
    is_web = record.source.startswith(("http://", "https://"))
    place = source.location
    return is_web and record.version == "0.1.0" and place is not None and place.is_folder()
