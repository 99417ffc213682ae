"""Sizes, durations and lists as people read them, and JSON as it is stored."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Sequence
from typing import Any


def size_text(count: float) -> str:
    """Bytes in the decimal units that `--memory` takes."""
    for unit, size in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= 0.9995 * size:
            return f"{count / size:.3g} {unit}"
    return f"{count:.0f} bytes"


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.1f} s"


def sides_text(shape: Iterable[int]) -> str:
    """A shape, as 64 x 512 x 512."""
    return " x ".join(map(str, shape))


def some_of(names: Sequence[str], most: int = 4, separator: str = ", ") -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return f"{separator.join(names[:most])}{more}"


def digest(content: object, length: int = 16, **options: Any) -> str:
    """A short name for any JSON. Stored records hold these, so it must never change."""
    return hashlib.sha256(json.dumps(content, **options).encode()).hexdigest()[:length]


def json_or_none(text: bytes | None) -> Any:
    """What a JSON file holds; None if it is absent or damaged."""
    with contextlib.suppress(ValueError):
        return json.loads(text or b"")
    return None
