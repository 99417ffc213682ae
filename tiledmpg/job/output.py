"""The output path: what is there already, and whether it may be replaced."""

import contextlib
import fnmatch
import glob
import logging
import re
import tempfile
from dataclasses import dataclass
from typing import Any, Literal

from tiledmpg.aliases import PathLike
from tiledmpg.boxes import whole
from tiledmpg.engine.ledger import Ledger
from tiledmpg.engine.tally import Tally
from tiledmpg.errors import InputError
from tiledmpg.image.image import Dataset
from tiledmpg.job.input import Input
from tiledmpg.job.record import Record, parse_record, read_record
from tiledmpg.readers.ome_zarr import is_image
from tiledmpg.readers.zarr_array import read_node
from tiledmpg.readers.zarr_layout import METADATA_FILES
from tiledmpg.storage.location import JOB_FOLDER, LITTER, Location, locate
from tiledmpg.storage.retries import retried
from tiledmpg.writers.layout import Layout
from tiledmpg.writers.table import FILE_FORMATS, FileFormat, unwritable_text
from tiledmpg.writers.written import WrittenPixels
from tiledmpg.writers.zarr_folder import PROVENANCE_KEY, publish

State = Literal["absent", "unfinished", "complete", "image", "other"]

_log = logging.getLogger(__name__)

_CLEARING = "clearing"


def zarr_kind(dataset: Dataset) -> str:
    """A plain Zarr array gives another."""
    return "zarr" if dataset.is_plain_zarr else "ome-zarr"


@dataclass(frozen=True)
class Output:
    """Where the result goes. A single file is built as Zarr arrays in a folder beside it."""

    location: Location

    @classmethod
    def named(cls, path: PathLike | Location) -> "Output":
        """Refuse a name that promises another format. A job that already has it may go on."""
        output = cls(locate(path))
        refusal = unwritable_text(output.location.name)
        if refusal and output.state() not in ("unfinished", "complete"):
            raise InputError(refusal)
        return output

    @property
    def file_format(self) -> FileFormat | None:
        """None for a Zarr folder."""
        name = self.location.name.lower()
        return next((each for each in FILE_FORMATS if name.endswith(each.suffixes)), None)

    @property
    def ledger(self) -> Ledger:
        """That of the job, beside the arrays."""
        location = self.location
        return Ledger(type(location)(f"{location.path}.partial") if self.file_format else location)

    def kind_for(self, dataset: Dataset) -> str:
        """What the name asks for, or else what the input suggests."""
        if self.file_format:
            return self.file_format.kind
        return (
            "ome-zarr" if self.location.name.lower().endswith(".ome.zarr") else zarr_kind(dataset)
        )

    def check_suits(self, source: Input) -> None:
        """Refuse an output that overlaps the input, or whose format cannot hold it."""
        for place in {self.location, self.ledger.root}:
            for file in source.files:
                is_pattern = glob.has_magic(file.path) and not file.exists()
                matches = (
                    is_pattern
                    and place.parent == file.parent
                    and fnmatch.fnmatch(place.name, file.name)
                )
                if matches or file.holds(place) or place.holds(file):
                    raise InputError(
                        f"The output {place} overlaps the input {file}. Choose a path outside it."
                    )
        if self.file_format:
            self.file_format.packing.check(source.dataset, source.dtypes.values())

    def provenance(self) -> Record | None:
        """The record in a finished output of this program."""
        if self.file_format:
            packing = self.file_format.packing
            stored = packing.read_provenance(self.location) if self.location.exists() else None
        else:
            node = read_node(self.location)
            stored = node.attributes.get(PROVENANCE_KEY) if node else None
        return None if stored is None else parse_record(stored, self.location)

    def state(self) -> State:
        """What is there.

        "image" is one that this program did not make; "other" is never touched.
        """
        work = self.ledger.root
        # One listing, because other runs of the job may be changing the folder.
        names = set(work.names()) - set(LITTER)
        if (work.exists() and not work.is_folder()) or self._is_of_another_format():
            return "other"
        if JOB_FOLDER in names and self.is_being_cleared():
            return "unfinished"
        if not self.file_format and names & set(METADATA_FILES) and (node := read_node(work)):
            return "complete" if self.provenance() else "image" if is_image(node) else "other"
        if names and JOB_FOLDER not in names:
            return "other"
        if self.file_format and self.location.exists() and not self.ledger.record_file.exists():
            return "complete" if self.provenance() else "image"
        return "unfinished" if names else "absent"

    def obstacle(self) -> Location:
        """Which path is in the way, when the state is "other"."""
        return self.location if self._is_of_another_format() else self.ledger.root

    def has_other_file(self, record: Record | None) -> bool:
        """Whether finishing this job would replace a file that is not its own result."""
        if not self.file_format or not self.location.exists():
            return False
        provenance = record and self.provenance()
        return not (record and provenance and provenance.id == record.id)

    def foreign_names(self) -> list[str]:
        """What the folder holds besides its image. Of our own outputs we know every name."""
        root = self.ledger.root
        node, record = read_node(root), None if self.file_format else self.provenance()
        with contextlib.suppress(InputError):
            record = record or read_record(self.ledger)
        known = {*METADATA_FILES, *LITTER, JOB_FOLDER, *(record.names if record else ())}
        if record is None and node is not None and node.array is None:
            known |= {"OME", *node.children()}
        is_chunk = re.compile(r"c|(c\.)?\d+(\.\d+)*|\._.*").fullmatch
        return [name for name in root.names() if name not in known and not is_chunk(name)]

    def _is_of_another_format(self) -> bool:
        if not self.file_format or not self.location.exists():
            return False
        magic = self.file_format.magic
        start = None if self.location.is_folder() else self.location.fetch(0, max(map(len, magic)))
        return not (start or b"").startswith(magic)

    def clear(self) -> None:
        """Empty the folder of arrays. A mark lets the next run go on if this one is cut short."""
        ledger = self.ledger
        ledger.mark(_CLEARING)
        for name in sorted(ledger.root.names(), key=lambda name: name not in METADATA_FILES):
            if name != JOB_FOLDER:
                (ledger.root / name).remove()
        for name in sorted(ledger.folder.names(), key=lambda name: name == _CLEARING):
            (ledger.folder / name).remove()

    def abandon(self) -> None:
        """Remove an unfinished job, unless something else has been put with it."""
        if self.state() == "unfinished" and not self.foreign_names():
            self.ledger.root.remove()

    def is_being_cleared(self) -> bool:
        """Whether a run died in `clear`."""
        return self.ledger.has_mark(_CLEARING)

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
        self, layout: Layout, tally: Tally, dataset: Dataset, provenance: Record, threads: int
    ) -> None:
        """Make the stored arrays an image that readers open, and drop the ledger."""
        root = self.ledger.root
        if not self.file_format:
            publish(layout, root, self.ledger.scratch, provenance.document)
        else:
            levels = [
                WrittenPixels(level.array, root).knowing(contents, whole(level.array.shape))
                for level, contents in zip(layout.levels, tally.contents, strict=True)
            ]
            pyramids = [
                (dataset.images[path], levels[numbers.start : numbers.stop])
                for path, numbers in layout.pyramids.items()
            ]
            self._pack(self.file_format, pyramids, provenance.document, threads)
        self.tidy()

    @retried
    def _pack(self, file_format: FileFormat, *content: Any) -> None:
        beside = self.ledger.folder.path if self.location.is_local else None
        with tempfile.TemporaryDirectory(dir=beside, ignore_cleanup_errors=True) as folder:
            draft = Location(folder) / f"draft{file_format.suffixes[0]}"  # S3 types it by suffix
            file_format.packing.write(draft.path, *content)
            self.location.adopt(draft)

    def tidy(self) -> None:
        """Remove what a finished job no longer needs.

        The record goes first, which tells other runs. The hidden folder, our mark, goes last.
        """
        ledger = self.ledger
        leftover = ledger.root if self.file_format else ledger.folder
        try:
            if not ledger.folder.exists():
                return
            ledger.record_file.remove()
            if self.file_format:
                for name in ledger.root.names():
                    if name != JOB_FOLDER:
                        (ledger.root / name).remove()
            leftover.remove()
        except OSError as error:
            _log.warning("%s is no longer needed, but cannot be removed (%s).", leftover, error)
