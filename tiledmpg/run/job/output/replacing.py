"""Make room for a job, and put its result in place of an old one.

What a job wrote is deleted, file by file. An image that no record accounts for is only renamed.
"""

import contextlib
import itertools
import json
import logging
import re
import uuid
from collections.abc import Sequence

from tiledmpg.core.errors import InputError, JobError
from tiledmpg.engine.ledger.receipts import SWAP_FILE, Ledger
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.readers.opening import open_dataset
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import JOB_FOLDER, Location, is_litter
from tiledmpg.io.zarr.array import METADATA_FILES, read_node
from tiledmpg.run.job.migration import stores_identity
from tiledmpg.run.job.output.inventory import Inventory, take_inventory
from tiledmpg.run.job.record import Record

_log = logging.getLogger(__name__)

SET_ASIDE = ".replaced"

_SWAP_FORMAT = 1
_CHUNK = re.compile(r"c|(c\.)?\d+(\.\d+)*")


def own_files(place: Location, record: Record | None, dataset: Dataset) -> list[str] | None:
    """The keys to delete so that a folder can be replaced; None if it is to be set aside.

    Raises `InputError` if it may not be replaced.
    """
    found = _inventory(place, record, dataset) if record else Inventory([], _extras(place))
    if found.foreign:
        raise InputError(_refusal(place, record, found.foreign))
    if record is None or found.has_other_pixels:
        check_can_set_aside(place)
        return None
    return found.own


def check_can_set_aside(place: Location) -> None:
    """An object store cannot rename, and to rename a link would leave its image in the way."""
    if not place.is_local or (place.link_target() and place.is_folder()):
        raise InputError(
            f"No record shows that tiledmpg wrote {place} as it is, so it is never deleted. "
            "Remove it yourself, or choose another output."
        )


def set_aside(place: Location) -> None:
    """Rename a file or a folder that is in the way, and say so."""
    suffixes = (SET_ASIDE + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    kept = next(each for each in map(place.beside, suffixes) if not each.exists())
    place.move_to(kept)
    _log.warning(
        "No record shows that tiledmpg wrote %s as it is, so it is kept as %s.", place, kept.name
    )


def delete_work(ledger: Ledger, keys: Sequence[str]) -> None:
    """Delete an unfinished job. Its record goes last, so that another run can do the rest."""
    record = ledger.record_file.path.removeprefix(f"{ledger.root.path}/")
    last = [record, f"{JOB_FOLDER}/"]
    ledger.root.remove_all([key for key in keys if key not in last])
    ledger.root.remove_all(last)


def begin_swap(ledger: Ledger, target: Location, old_keys: Sequence[str]) -> None:
    """Note what is to go, since the old provenance goes first. Only one run may do so."""
    old = {key: None if key.endswith("/") else _mark(target / key) for key in old_keys}
    note = {"format": _SWAP_FORMAT, "run": uuid.uuid4().hex, "remove": old}
    file, data = ledger.folder / SWAP_FILE, json.dumps(note).encode()
    file.write(data, ledger.scratch, replace=False)
    is_first = file.fetch() == data
    if is_first and ledger.record_file.exists():
        return
    if is_first:  # another run has swapped already, and the keys are those of its result
        file.remove()
    raise JobError(f"Another run is putting {ledger.root} in place.")


def complete_swap(ledger: Ledger, target: Location) -> bool:
    """Delete the old result, and move in the one beside the ledger.

    False if no swap was begun, or if it is given up because something else has come to `target`.
    """
    file = ledger.folder / SWAP_FILE
    if (data := file.fetch()) is None:
        return False
    note = json.loads(data)
    old, newcomers = note["remove"], []

    def is_old(key: str) -> bool:
        """The new result has the same keys, and another run may be moving it in."""
        if (mark := _mark(target / key)) not in (None, old[key]):
            newcomers.append(key)
        return mark is not None and not newcomers

    # Without its metadata, no reader takes a part of an image for the whole.
    target.remove_all([key for key in old if key in METADATA_FILES], is_old)
    target.remove_all(list(old), is_old)
    names = [name for name in ledger.root.names() if name != JOB_FOLDER]
    if newcomers or set(names) & set(target.names()) & set(METADATA_FILES):
        file.remove()
        return False
    file.write(json.dumps(note | {"remove": {}}).encode(), ledger.scratch)
    for name in sorted(names, key=lambda name: (name in METADATA_FILES, name != ".zattrs")):
        (ledger.root / name).move_to(target / name)
    return True


def _mark(file: Location) -> str | None:
    return (stamp := file.stamp()) and f"{stamp.size} {stamp.mark}"


def _inventory(place: Location, record: Record, dataset: Dataset) -> Inventory:
    """A folder's inventory. Without digests, the record's own input may show more than today's."""
    found = take_inventory(place, record, dataset)
    if found.foreign and record.copies is None and "://" not in record.source:
        with contextlib.suppress(InputError, JobError):
            earlier = open_dataset(locate(record.source), record.options.series)
            with contextlib.closing(earlier):
                again = take_inventory(place, record, earlier)
            return min(found, again, key=lambda each: len(each.foreign))
    return found


def _refusal(place: Location, record: Record | None, foreign: Sequence[str]) -> str:
    # A level may seem foreign only because the labels that call for it do.
    key = min(foreign, key=str.isdecimal)
    is_unsure = record is not None and not stores_identity(record.format)
    why = "is not known to be its job's" if is_unsure else "was added or changed since"
    return (
        f"{place} holds {key!r}, which {why}, so it is not replaced. Move that out, remove all "
        "of it yourself, or choose another output."
    )


def _extras(place: Location) -> list[str]:
    """What the top of another program's image holds besides that."""
    node = read_node(place) if place.is_folder() else None
    known = {*METADATA_FILES, JOB_FOLDER}
    if node is not None and node.array is None:
        known |= {"OME", *node.children()}
    names = place.names() if place.is_folder() else []
    return [n for n in names if n not in known and not (is_litter(n) or _CHUNK.fullmatch(n))]
