"""The output path: what is there already, and whether it may be replaced."""

import contextlib
import fnmatch
import glob
import logging
import re
import tempfile
from dataclasses import dataclass
from typing import Literal

from tiledmpg.aliases import Json
from tiledmpg.boxes import whole
from tiledmpg.errors import InputError
from tiledmpg.formats.image import Image
from tiledmpg.formats.layout import Layout
from tiledmpg.formats.location import LITTER, Location
from tiledmpg.formats.ome_zarr import is_image
from tiledmpg.formats.opening import JOB_FOLDER, TIFF_MAGIC
from tiledmpg.formats.retries import retried
from tiledmpg.formats.written import WrittenPixels
from tiledmpg.formats.zarr_array import METADATA_FILES, read_node
from tiledmpg.formats.zarr_output import PROVENANCE_KEY, publish
from tiledmpg.jobs.ledger import Ledger, check_format
from tiledmpg.jobs.tally import Tally

State = Literal["absent", "unfinished", "complete", "image", "other"]

_log = logging.getLogger(__name__)

_CLEARING = "clearing"
# Any other ending may be just part of a name, as in "dose_0.5".
_OTHER_FORMATS = re.compile(
    r".*\.(zip|ozx|tar|t?gz|bz2|xz|7z|h5|he5|hdf5?|ims|n5|nc|npy|npz|mat|png|jpe?g|jp2|jxl|bmp|gif"
    r"|webp|pdf|avi|mov|mp4|btf|tf2|tf8|svs|ndpi|qptiff|lsm|stk|czi|nd2|lif|oib|oir|vsi|dv|mrc|nii"
    r"|nrrd|mha|mhd|ics|ids|dcm|fits|klb|v3draw|xml|json|csv|txt)",
    re.IGNORECASE | re.DOTALL,
)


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

    def check_name(self) -> None:
        """Refuse a name that promises another format. A job that already has it may go on."""
        match = _OTHER_FORMATS.fullmatch(self.location.name)
        if match and self.state() not in ("unfinished", "complete"):
            raise InputError(
                f"tiledmpg cannot write .{match[1]}. Give the output a name that ends in .zarr or "
                ".ome.zarr for a Zarr folder, or in .ome.tif for OME-TIFF."
            )

    def check_apart_from(self, inputs: list[Location]) -> None:
        """Refuse an output that is an input, lies in one, or holds one."""
        for place in {self.location, self.ledger.root}:
            for source in inputs:
                is_pattern = glob.has_magic(source.path) and not source.exists()
                matches = (
                    is_pattern
                    and place.parent == source.parent
                    and fnmatch.fnmatch(place.name, source.name)
                )
                if matches or source.holds(place) or place.holds(source):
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
        # One listing, because other runs of the job may be changing the folder.
        names = set(work.names()) - set(LITTER)
        if (work.exists() and not work.is_folder()) or (self.is_tiff and self._is_other_file()):
            return "other"
        if JOB_FOLDER in names and self.is_being_cleared():
            return "unfinished"
        if not self.is_tiff and names & set(METADATA_FILES) and (node := read_node(work)):
            return "complete" if self.provenance() else "image" if is_image(node) else "other"
        if names and JOB_FOLDER not in names:
            return "other"
        if self.is_tiff and self.location.exists() and not self.ledger.has_mark("job.json"):
            return "complete" if self.provenance() else "image"
        return "unfinished" if names else "absent"

    def obstacle(self) -> Location:
        """Which path is in the way, when the state is "other"."""
        return self.location if self.is_tiff and self._is_other_file() else self.ledger.root

    def has_other_tiff(self, record: Json | None) -> bool:
        """Whether finishing this job would replace a TIFF that is not its own result."""
        if not self.is_tiff or not self.location.exists():
            return False
        return record is None or (self.provenance() or {}).get("id") != record["id"]

    def foreign_names(self) -> list[str]:
        """What the folder holds besides its image. Of our own outputs we know every name."""
        root = self.ledger.root
        node, record = read_node(root), None if self.is_tiff else self.provenance()
        with contextlib.suppress(InputError):
            record = record or self.ledger.job()
        known = {*METADATA_FILES, *LITTER, JOB_FOLDER, *(record or {}).get("names", [])}
        if record is None and node is not None and node.array is None:
            known |= {"OME", *node.children()}
        is_chunk = re.compile(r"c|(c\.)?\d+(\.\d+)*|\._.*").fullmatch
        return [name for name in root.names() if name not in known and not is_chunk(name)]

    def _is_other_file(self) -> bool:
        if not self.location.exists() or self.location.is_folder():
            return self.location.exists()
        return self.location.fetch(0, 4) not in TIFF_MAGIC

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

    def damage(self, provenance: Json, layout: Layout) -> str | None:
        """Whether a finished output has lost data since, judged by its size."""
        if self.is_tiff:
            from tiledmpg.formats.tiff_output import is_whole

            return None if is_whole(self.location, len(layout.parts)) else "it is truncated"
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

    def finish(
        self, layout: Layout, tally: Tally, image: Image, provenance: Json, threads: int
    ) -> None:
        """Make the stored arrays an image that readers open, and drop the job's record."""
        ledger = self.ledger
        if not self.is_tiff:
            publish(layout, ledger.root, ledger.scratch, provenance)
        else:
            _log.info("Writing %s", self.location.name)
            levels = [
                WrittenPixels.of(part.array, ledger.root).with_blanks(
                    blank, whole(part.array.shape)
                )
                for part, blank in zip(layout.parts, tally.blank, strict=True)
            ]
            self._write_tiff(levels, image, provenance, threads)
        self.tidy()

    @retried
    def _write_tiff(
        self, levels: list[WrittenPixels], image: Image, provenance: Json, threads: int
    ) -> None:
        from tiledmpg.formats.tiff_output import write_tiff

        beside = self.ledger.folder.path if self.location.is_local else None
        with tempfile.TemporaryDirectory(dir=beside, ignore_cleanup_errors=True) as folder:
            draft = Location(folder) / "draft.tif"
            write_tiff(draft.path, image, levels, provenance, threads)
            self.location.adopt(draft)

    def tidy(self) -> None:
        """Remove what a finished job no longer needs.

        `job.json` goes first, which tells other runs. The hidden folder, our mark, goes last.
        """
        ledger = self.ledger
        try:
            if not ledger.folder.exists():
                return
            (ledger.folder / "job.json").remove()
            if self.is_tiff:
                for name in ledger.root.names():
                    if name != JOB_FOLDER:
                        (ledger.root / name).remove()
            (ledger.root if self.is_tiff else ledger.folder).remove()
        except OSError as error:
            leftover = ledger.root if self.is_tiff else ledger.folder
            _log.warning("%s is no longer needed, but cannot be removed (%s).", leftover, error)
