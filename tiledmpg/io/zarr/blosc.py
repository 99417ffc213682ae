"""Keep Blosc from a chunk that is cut short. It would read past the end, and give garbage."""

from dataclasses import dataclass
from typing import Any

import numcodecs
from zarr.abc.buffer import Buffer
from zarr.abc.codec import BytesBytesCodec

from tiledmpg.core.text import Json
from tiledmpg.io.storage.faults import DamagedError

_HEADER_BYTES = 16
_STORED_SIZE = slice(12, 16)


def check_is_whole(chunk: Any) -> None:
    """Raise `DamagedError` if a chunk has fewer bytes than its header says."""
    data = memoryview(chunk).cast("B")
    stated = max(int.from_bytes(data[_STORED_SIZE], "little"), _HEADER_BYTES)
    if len(data) < stated:
        raise DamagedError(f"a chunk is cut short: it has {len(data):,} of {stated:,} bytes")


class CheckedBlosc(numcodecs.Blosc):  # type: ignore[misc]
    """The codec of Zarr v2."""

    def decode(self, buf: Any, out: Any = None) -> Any:
        check_is_whole(buf)
        return super().decode(buf, out)


@dataclass(frozen=True)
class _BloscCheck(BytesBytesCodec):
    """A codec of Zarr v3 that changes nothing. It follows Blosc, and so decodes before it."""

    is_fixed_size = True

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        return input_byte_length

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: Any) -> Buffer:
        check_is_whole(chunk_data.as_numpy_array())
        return chunk_data


def with_checked_blosc(metadata: Json) -> Json:
    """An array's metadata, with codecs that check each chunk."""
    if metadata.get("zarr_format") != 2:
        return metadata | {"codecs": _checked_codecs(metadata["codecs"])}
    filters = metadata.get("filters") and list(map(_checked_v2, metadata["filters"]))
    return metadata | {"compressor": _checked_v2(metadata.get("compressor")), "filters": filters}


def _checked_v2(codec: Json | None) -> object:
    return CheckedBlosc() if codec and codec["id"] == "blosc" else codec


def _checked_codecs(codecs: list[Any]) -> list[Any]:
    checked = []
    for codec in codecs:
        name = codec["name"] if isinstance(codec, dict) else codec
        if name == "sharding_indexed":
            stated = codec["configuration"]
            inner = stated | {"codecs": _checked_codecs(stated["codecs"])}
            codec = codec | {"configuration": inner}
        checked += [codec, _BloscCheck()] if name in ("blosc", "numcodecs.blosc") else [codec]
    return checked
