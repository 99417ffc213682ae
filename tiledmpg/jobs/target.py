"""The output path: what is there already, and whether it may be replaced."""

import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from tiledmpg.errors import InputError
from tiledmpg.formats.image import Image, Json
from tiledmpg.formats.layout import Layout
from tiledmpg.formats.location import Location, RemoteLocation
from tiledmpg.formats.ome_zarr import is_image
from tiledmpg.formats.opening import JOB_FOLDER, TIFF_MAGIC
from tiledmpg.formats.zarr_array import METADATA_FILES, Node, read_node
from tiledmpg.formats.zarr_output import PROVENANCE_KEY, publish
from tiledmpg.jobs.ledger import Ledger, check_format

State = Literal["absent", "unfinished", "complete", "image", "other"]

_CLEARING = "clearing"
_LITTER = (".DS_Store", "Thumbs.db")


@dataclass(frozen=True)
class Target:
    """Where the result goes. An OME-TIFF is built as Zarr arrays in a folder beside it."""

    location: Location

    @property
    def is_tiff(self) -> bool:
        """Whether the name asks for OME-TIFF."""
        return self.location.name.lower().endswith((".tif", ".tiff"))

    @property
    def ledger(self) -> Ledger:
        """The record of the job, beside the arrays."""
        location = self.location
        return Ledger(type(location)(f"{location.path}.partial") if self.is_tiff else location)

    def check_apart_from(self, inputs: list[Location]) -> None:
        """Refuse an output that is an input, lies in one, or holds one."""
        for place in {self.location, self.ledger.root}:
            for source in inputs:
                if source.holds(place) or place.holds(source):
                    raise InputError(
                        f"The output {place} overlaps the input {source}. Choose a path outside it."
                    )

    def provenance(self) -> Json | None:
        """The record in a finished output of this program."""
        if self.is_tiff:
            from tiledmpg.formats.tiff_output import read_provenance

            stored = read_provenance(self.location) if self.location.exists() else None
        else:
            node = read_node(self.location)
            stored = node.attributes.get(PROVENANCE_KEY) if node else None
        return None if stored is None else check_format(stored, str(self.location))

    def state(self) -> State:
        """What is there.

        "image" is one that this program did not make; "other" is never touched.
        """
        work = self.ledger.root
        has_job = self.ledger.folder.exists()
        if self.is_tiff and work.exists() and not has_job and not _is_empty(work):
            return "other"
        if has_job and self.ledger.has_mark(_CLEARING):
            return "unfinished"
        if self.is_tiff and has_job and (self.ledger.folder / "job.json").exists():
            return "unfinished"
        if self.is_tiff and self.location.exists():
            return (
                "complete"
                if self.provenance()
                else "image"
                if _is_tiff_file(self.location)
                else "other"
            )
        if not self.is_tiff and (node := read_node(self.location)) is not None:
            return "complete" if self.provenance() else "image" if is_image(node) else "other"
        if has_job:
            return "unfinished"
        return "absent" if not work.exists() or _is_empty(work) else "other"

    def check_replaceable(self) -> None:
        """Refuse to delete files that a user has put into an image's folder."""
        node = None if self.is_tiff else read_node(self.location)
        if node is not None and (foreign := _foreign_names(node)):
            raise InputError(
                f"{self.location} also holds {foreign[0]!r}, which is not part of an image, "
                "so it is "
                "not replaced. Move that out, or choose another output."
            )

    def clear(self) -> None:
        """Empty the folder of arrays. A mark lets the next run go on if this one is cut short."""
        ledger = self.ledger
        ledger.mark(_CLEARING)
        for name in sorted(ledger.root.names(), key=lambda name: name not in METADATA_FILES):
            if name != JOB_FOLDER:
                (ledger.root / name).remove()
        for name in sorted(ledger.folder.names(), key=lambda name: name == _CLEARING):
            (ledger.folder / name).remove()

    def is_being_cleared(self) -> bool:
        """Whether a run died in `clear`."""
        return self.ledger.has_mark(_CLEARING)

    def holds_another_job(self, difference: Callable[[Json], str | None]) -> bool:
        """Whether the unfinished job here is one that `difference` tells apart."""
        record = self.ledger.job()
        return self.is_being_cleared() or (record is not None and difference(record) is not None)

    def damage(self, provenance: Json, layout: Layout) -> str | None:
        """Whether a finished Zarr output has lost data since, judged by its size."""
        if self.is_tiff:
            return None
        stored = sum(
            stamp.size
            for part in layout.parts
            for key, stamp in (self.location / part.array.path).walk()
            if re.fullmatch(r"(c/)?\d+(/\d+)*", key)
        )
        if stored == provenance["stored_bytes"]:
            return None
        return (
            f"it was changed or damaged: it holds {stored:,} bytes of pixels, "
            f"not {provenance['stored_bytes']:,}"
        )

    def finish(self, layout: Layout, image: Image, provenance: Json, threads: int) -> None:
        """Make the stored arrays an image that readers open, and drop the job's record."""
        ledger = self.ledger
        if not self.is_tiff:
            publish(layout, ledger.root, ledger.scratch, provenance)
        else:
            from tiledmpg.formats.tiff_output import write_tiff

            levels = [part.array.reader(ledger.root) for part in layout.parts]
            is_local = not isinstance(self.location, RemoteLocation)
            with tempfile.TemporaryDirectory(
                dir=ledger.folder.path if is_local else None, ignore_cleanup_errors=True
            ) as folder:
                draft = Location(folder) / "draft.tif"
                write_tiff(draft.path, image, levels, provenance, threads)
                self.location.adopt(draft)
        self.tidy()

    def tidy(self) -> None:
        """Remove what a finished job no longer needs.

        The hidden folder, which marks it as ours, goes last.
        """
        ledger = self.ledger
        if not ledger.folder.exists():
            return
        (ledger.folder / "job.json").remove()
        if self.is_tiff:
            for name in ledger.root.names():
                if name != JOB_FOLDER:
                    (ledger.root / name).remove()
        (ledger.root if self.is_tiff else ledger.folder).remove()


def _is_empty(folder: Location) -> bool:
    return folder.is_folder() and not set(folder.names()) - set(_LITTER)


def _is_tiff_file(location: Location) -> bool:
    if location.is_folder():
        return False
    with location.open() as file:
        return file.read(4) in TIFF_MAGIC


def _foreign_names(node: Node) -> list[str]:
    known = {
        *METADATA_FILES,
        *_LITTER,
        JOB_FOLDER,
        *([] if node.array else ["OME", *node.children()]),
    }
    is_chunk = re.compile(r"c|(c\.)?\d+(\.\d+)*").fullmatch
    return [
        name
        for name in node.location.names()
        if name not in known and not name.startswith("._") and not (node.array and is_chunk(name))
    ]
