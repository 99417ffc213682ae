"""Check that an array's metadata can be followed, and that it leads to the files that are there.

Zarr reads a chunk that it does not find as the fill value, so a wrong key gives a blank image.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numcodecs
import zarr.dtype
import zarr.registry

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import Json
from tiledmpg.io.storage.location import LITTER, Location

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
OME_XML = "OME/METADATA.ome.xml"

_FILES_TRIED = 1000


def check_is_supported(location: Location, metadata: Json) -> None:
    """Refuse valid Zarr that this installation cannot decode."""
    if feature := next(_unsupported(metadata), None):
        raise InputError(
            f"{location} uses the {feature:.80}, which is unsupported. Install the package that "
            "adds it to Zarr, if there is one, or write the array again without it."
        )


def _unsupported(metadata: Json) -> Iterator[str]:
    def name(entry: Any) -> Any:
        return entry.get("name", entry.get("id")) if isinstance(entry, dict) else entry

    if (grid := name(metadata.get("chunk_grid", "regular"))) != "regular":
        yield f"chunk grid {grid!r}"
    if (keys := name(metadata.get("chunk_key_encoding", "v2"))) not in ("default", "v2"):
        yield f"chunk key encoding {keys!r}"
    if "data_type" in metadata and not _is_found(_dtype_of, metadata["data_type"]):
        yield f"dtype {name(metadata['data_type'])!r}"
    for each in metadata.get("storage_transformers") or ():
        yield f"storage transformer {name(each)!r}"
    for each in filter(None, (metadata.get("compressor"), *(metadata.get("filters") or ()))):
        if not _is_found(numcodecs.get_codec, each):
            yield f"codec {name(each)!r}"
    for each in metadata.get("codecs") or ():
        if not _is_found(zarr.registry.get_codec_class, name(each)):
            yield f"codec {name(each)!r}"
        elif name(each) == "sharding_indexed":
            yield from _unsupported(each["configuration"])


def _dtype_of(stated: Any) -> object:
    return zarr.dtype.parse_dtype(stated, zarr_format=3)


def _is_found(find: Any, codec: Any) -> bool:
    try:
        find(codec)
    except (ImportError, KeyError, TypeError, ValueError):
        return False
    return True


def with_true_separator(location: Location, metadata: Json, usual: str) -> Json:
    """Zarr v2 may leave open how its keys are spelled. If its files do too, `usual` counts."""
    is_open = metadata.get("zarr_format") == 2 and not metadata.get("dimension_separator")
    spellings = [metadata | {"dimension_separator": s} for s in (usual, *"./".replace(usual, ""))]
    candidates = spellings if is_open else [metadata]
    origin = ["0"] * len(metadata["shape"])
    for candidate in candidates:
        if (location / _key(candidate, origin)).exists():
            return candidate
    files = (key for key, _ in location.walk() if not _is_litter(key.rpartition("/")[2]))
    keys = list(itertools.islice(files, _FILES_TRIED))
    for candidate in candidates:
        pattern = (
            _key(candidate, ["#"] * len(origin)).replace(".", r"\.").replace("#", "(0|[1-9][0-9]*)")
        )
        if not keys or any(map(re.compile(pattern).fullmatch, keys)):
            return candidate
    raise InputError(
        f"{location} holds files such as {keys[0]!r}, but none that is named like its chunks, such "
        f"as {_key(candidates[0], origin)!r}. Correct its metadata, or copy it again."
    )


def _key(metadata: Json, index: list[str]) -> str:
    if metadata.get("zarr_format") == 2:
        return str(metadata["dimension_separator"]).join(index)
    encoding = metadata["chunk_key_encoding"]
    encoding = encoding if isinstance(encoding, dict) else {"name": encoding}
    is_default = encoding["name"] == "default"
    separator = (encoding.get("configuration") or {}).get("separator", "/" if is_default else ".")
    return str(separator).join(["c"] * is_default + index)


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name in (*METADATA_FILES, *LITTER)
