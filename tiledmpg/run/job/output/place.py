"""The output path: what is there already, where the job works, and how its result gets there."""

import contextlib
import fnmatch
import functools
import glob
import logging
import re
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

from tiledmpg.core.boxes import whole
from tiledmpg.core.errors import InputError, JobError
from tiledmpg.core.values import PathLike
from tiledmpg.engine.ledger.receipts import Ledger
from tiledmpg.engine.ledger.states import ShardStates
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.readers.ome_zarr.images import is_image
from tiledmpg.io.storage.faults import retried
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import JOB_FOLDER, Location, Stamp, is_litter
from tiledmpg.io.storage.overlap import Overlap, find_alias, find_overlap
from tiledmpg.io.writers.formats import FILE_FORMATS, FileFormat, unwritable_text
from tiledmpg.io.writers.layout import Layout
from tiledmpg.io.writers.zarr_folder import PROVENANCE_KEY, publish, write_inner_files
from tiledmpg.io.zarr.array import METADATA_FILES, read_node
from tiledmpg.io.zarr.stored_array import WrittenPixels
from tiledmpg.run.input.selecting import zarr_kind
from tiledmpg.run.input.source import Input
from tiledmpg.run.job.migration import CLEARING
from tiledmpg.run.job.output.inventory import Inventory, digests_of_copies, take_inventory
from tiledmpg.run.job.output.replacing import (
    begin_swap,
    complete_swap,
    delete_work,
    own_files,
    set_aside,
)
from tiledmpg.run.job.record import Record, is_record_of, parse_record, read_record

State = Literal["absent", "unfinished", "complete", "image", "other"]

_log = logging.getLogger(__name__)

PARTIAL = ".partial"

_NO_INPUT = Dataset({}, [])


@dataclass(frozen=True)
class Output:
    """Where the result goes.

    A single file, and a folder that `replaces` an image, are built in `partial`.
    """

    location: Location
    replaces: bool = False

    @classmethod
    def at(cls, location: Location) -> "Output":
        """The output at a place, with any job that is replacing it."""
        output = cls(location)
        return cls(location, not output.file_format and Ledger(output.partial).record_file.exists())

    @classmethod
    def named(cls, path: PathLike | Location) -> "Output":
        """Refuse a name that promises another format. A job that already has it may go on."""
        output = cls.at(locate(path))
        refusal = unwritable_text(output.location.name)
        if refusal and output.state() not in ("unfinished", "complete"):
            raise InputError(refusal)
        return output

    @property
    def file_format(self) -> FileFormat | None:
        name = self.location.name.lower()
        return next((each for each in FILE_FORMATS if name.endswith(each.suffixes)), None)

    @property
    def partial(self) -> Location:
        """The folder beside the output. If a link leads to a folder, it lies on that one's disk."""
        is_linked = not self.file_format and self.location.link_target() is not None
        return (self.location.real() if is_linked else self.location).beside(PARTIAL)

    @property
    def is_built_beside(self) -> bool:
        """Whether the job works in `partial`, and what is at `location` stays until the end."""
        return self.replaces or self.file_format is not None

    @functools.cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.partial if self.is_built_beside else self.location)

    def kind_for(self, dataset: Dataset) -> str:
        """What the name asks for, or else what the input suggests."""
        if self.file_format:
            return self.file_format.kind
        is_asked_for = self.location.name.lower().endswith(".ome.zarr")
        return "ome-zarr" if is_asked_for else zarr_kind(dataset)

    def provenance(self) -> Record | None:
        """The record in a finished output of this program."""
        if self.file_format:
            packing = self.file_format.packing
            stored = packing.read_provenance(self.location) if self.location.exists() else None
        else:
            node = read_node(self.location)
            stored = node.attributes.get(PROVENANCE_KEY) if node else None
        return None if stored is None else parse_record(stored, self.location)

    def stamp(self) -> Stamp | None:
        """The stamp of the file which makes the output an image."""
        keys = [""] if self.file_format else METADATA_FILES
        return next(filter(None, ((self.location / key).stamp() for key in keys)), None)

    def state(self) -> State:
        """What is there.

        "image" is one that this program did not make; "other" is never touched.
        """
        if not self.is_built_beside:
            return self._state_of(self.location)
        if self._is_of_another_format():
            return "other"
        if self.ledger.record_file.exists():
            return "unfinished"
        if self.has_image():
            return "complete" if self.provenance() else "image"
        return self._state_of(self.ledger.root)

    def obstacle(self) -> Location:
        """Which path is in the way, when the state is "other"."""
        return self.location if self._is_of_another_format() else self.ledger.root

    def has_other_file(self, record: Record | None) -> bool:
        """Whether finishing this job would replace a file that is not its own result."""
        if not self.file_format or not self.location.exists():
            return False
        provenance = record and self.provenance()
        return not (record and provenance and provenance.id == record.id)

    def is_being_cleared(self) -> bool:
        """Whether an earlier release died while it deleted what was here."""
        return self.ledger.has_mark(CLEARING)

    def replacing(self, dataset: Dataset) -> "Output":
        """The output for a job that replaces what is here. Raises `InputError` if none may."""
        output = replace(self, replaces=self.replaces or self.has_image())
        output._own_work(dataset)
        if output.is_built_beside:
            output._own_result(dataset)
        return output

    def clear(self, dataset: Dataset) -> None:
        """Make room for a new job where it will work."""
        if (keys := self._own_work(dataset)) is None:
            set_aside(self.ledger.root)
        else:
            delete_work(self.ledger, keys)

    def abandon(self) -> None:
        """Remove an unfinished job, unless something else has been put with it."""
        with contextlib.suppress(InputError):
            if self.state() == "unfinished" and (keys := self._own_work(_NO_INPUT)) is not None:
                delete_work(self.ledger, keys)
                self.ledger.root.remove_if_empty()

    def damage(self, provenance: Record, layout: Layout) -> str | None:
        """Whether a finished output has lost data since, judged by its size."""
        if self.file_format:
            levels = list(map(len, layout.pyramids.values()))
            is_whole = self.file_format.packing.is_whole(self.location, levels)
            return None if is_whole else "it is truncated"
        stored = sum(
            stamp.size
            for level in layout.levels
            for key, stamp in (self.location / level.array.path).walk()
            if re.fullmatch(r"(c/)?\d+(/\d+)*", key)
        )
        if stored == provenance.stored_bytes:
            return None
        return (
            f"it was changed or damaged: it holds {stored:,} bytes of pixels, "
            f"not {provenance.stored_bytes:,}"
        )

    def finish(
        self,
        layout: Layout,
        states: ShardStates,
        dataset: Dataset,
        provenance: Record,
        threads: int,
    ) -> Record:
        """Make the stored arrays an image that readers open, and drop the ledger.

        Returns the provenance as it is stored.
        """
        root, scratch = self.ledger.root, self.ledger.scratch
        if self.file_format:
            levels = [
                WrittenPixels(level.array, root).knowing(contents, whole(level.array.shape))
                for level, contents in zip(layout.levels, states.contents, strict=True)
            ]
            pyramids = [
                (dataset.images[path], levels[numbers.start : numbers.stop])
                for path, numbers in layout.pyramids.items()
            ]
            self._pack(self.file_format, pyramids, provenance.document, threads)
        else:
            write_inner_files(layout, root, scratch)
            copies = digests_of_copies(root, layout)
            provenance = provenance.completed(labels=tuple(layout.labels), copies=copies)
            publish(layout, root, scratch, provenance.document)
            if self.replaces:
                begin_swap(self.ledger, self.location, self._make_room(dataset))
                if not complete_swap(self.ledger, self.location):
                    raise JobError(f"{self.location} was written to while it was replaced.")
        self.tidy(provenance)
        return provenance

    def recover(self) -> "Output":
        """The output, once a swap that was cut short is complete."""
        if not self.replaces or not complete_swap(self.ledger, self.location):
            return self
        if provenance := self.provenance():
            self.tidy(provenance)
        return Output.at(self.location)

    def tidy(self, provenance: Record) -> None:
        """Remove what a finished job no longer needs.

        The record goes first, which tells other runs. The hidden folder, our mark, goes last.
        """
        for ledger in map(Ledger, [self.partial, *[self.location] * (not self.file_format)]):
            try:
                self._remove_leftovers(ledger, provenance)
            except OSError as error:
                _log.warning(
                    "%s is no longer needed, but cannot be removed (%s).", ledger.folder, error
                )

    def _remove_leftovers(self, ledger: Ledger, provenance: Record) -> None:
        if not ledger.folder.is_folder():
            return
        if ledger.record_file.exists() and not is_record_of(ledger, provenance.id):
            return  # another job has begun
        ledger.record_file.remove()
        if ledger.root == self.location:
            delete_work(ledger, Inventory().add_ledger(ledger.root).own)
        else:
            delete_work(ledger, take_inventory(ledger.root, provenance, _NO_INPUT).own)
            ledger.root.remove_if_empty()

    @retried
    def _pack(self, file_format: FileFormat, *content: Any) -> None:
        beside = self.ledger.folder.path if self.location.is_local else None
        with tempfile.TemporaryDirectory(dir=beside, ignore_cleanup_errors=True) as folder:
            draft = Location(folder) / f"draft{file_format.suffixes[0]}"  # S3 types it by suffix
            file_format.packing.write(draft.path, *content)
            self._make_room(_NO_INPUT)
            self.location.adopt(draft)

    def _make_room(self, dataset: Dataset) -> list[str]:
        """Make room for the finished result. Returns the keys that are to be deleted for it."""
        try:
            if (keys := self._own_result(dataset)) is None:
                set_aside(self.location)
        except InputError as error:
            raise JobError(str(error)) from error
        return keys or []

    def _own_result(self, dataset: Dataset) -> list[str] | None:
        """`own_files` of what is at `location`, for a job that works beside it."""
        if not self.file_format:
            is_absent = self._state_of(self.location) == "absent"
            return [] if is_absent else own_files(self.location, self.provenance(), dataset)
        if not self.location.exists():
            return []
        if self.provenance() and not self.file_format.packing.has_additions(self.location):
            return []
        return own_files(self.location, None, dataset)

    def _own_work(self, dataset: Dataset) -> list[str] | None:
        """`own_files` of the folder that the job works in."""
        ledger = self.ledger
        if (state := self._state_of(ledger.root)) == "absent":
            return []
        if state == "other" or not ledger.folder.is_folder():
            raise InputError(f"{ledger.root} is in the way. Move it, or choose another output.")
        if self.is_being_cleared():
            return own_files(ledger.root, None, dataset)
        try:
            record = read_record(ledger)
        except InputError:
            return own_files(ledger.root, None, dataset)
        if record is None and ledger.root.names() == [JOB_FOLDER]:
            return Inventory().add_ledger(ledger.root).own
        # Without a record, a run died as it tidied up after the result that is there.
        is_leftover = record is None and self.is_built_beside
        return own_files(ledger.root, self.provenance() if is_leftover else record, dataset)

    def has_image(self) -> bool:
        """Whether a finished image is at `location`, whoever wrote it."""
        if self.file_format:
            return self.location.exists()
        return self._state_of(self.location) in ("complete", "image")

    def _state_of(self, folder: Location) -> State:
        # One listing, because other runs of the job may be changing the folder.
        names = {name for name in folder.names() if not is_litter(name)}
        if folder.exists() and not folder.is_folder():
            return "other"
        if JOB_FOLDER in names and (folder != self.location or Ledger(folder).has_mark(CLEARING)):
            return "unfinished"
        if folder == self.location and names & set(METADATA_FILES) and (node := read_node(folder)):
            return "complete" if self.provenance() else "image" if is_image(node) else "other"
        return "absent" if not names else "unfinished" if JOB_FOLDER in names else "other"

    def _is_of_another_format(self) -> bool:
        if not self.file_format or not self.location.exists():
            return False
        magic = self.file_format.magic
        start = None if self.location.is_folder() else self.location.fetch(0, max(map(len, magic)))
        return not (start or b"").startswith(magic)


def check_suits(output: Output, source: Input) -> None:
    """The search for an overlap is thorough only if the job may delete something."""
    options, places = source.options, (output.location, output.partial)
    may_delete = (options.run.overwrite or output.replaces) and any(p.exists() for p in places)
    overlap = _matched(places, source.files)
    overlap = overlap or find_overlap(places, source.files, is_thorough=may_delete)
    if not overlap and may_delete and not options.run.dry_run and output.has_image():
        overlap = find_alias(output.location, source.files)
    if overlap:
        raise InputError(
            f"The output {overlap.output} overlaps the input {overlap.input}, or a link in it. "
            "Choose a path outside it."
        )
    if output.file_format:
        output.file_format.packing.check(source.dataset, source.stated_dtypes.values())


def _matched(places: Iterable[Location], files: Iterable[Location]) -> Overlap | None:
    """An output that an input's pattern would name."""
    patterns = [file for file in files if glob.has_magic(file.path) and not file.exists()]
    found = (
        Overlap(place, pattern)
        for place in places
        for pattern in patterns
        if place.parent == pattern.parent and fnmatch.fnmatch(place.name, pattern.name)
    )
    return next(found, None)
