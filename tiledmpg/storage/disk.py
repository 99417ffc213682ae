"""The system calls behind a local `Location`, each retried."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from tiledmpg.storage.flushing import flush_folder
from tiledmpg.storage.retries import retried, with_retries

NOT_FOUND = (FileNotFoundError, NotADirectoryError)
BUFFER_BYTES = 2**13  # given a size, Python does not ask whether a file is a terminal


@retried
def status_of(path: str, *, follow_links: bool = True) -> os.stat_result | None:
    """None if nothing is there."""
    try:
        return os.stat(path, follow_symlinks=follow_links)
    except NOT_FOUND:
        return None


@retried
def names_in(path: str) -> list[str]:
    """What a folder holds, sorted; nothing if there is no such folder."""
    try:
        return sorted(os.listdir(path))
    except NOT_FOUND:
        return []


def upwards(path: str) -> Iterator[str]:
    """A path, and then each folder above it."""
    yield path
    if (parent := os.path.dirname(path)) != path:
        yield from upwards(parent)


def make_folder(path: str) -> None:
    """Make a folder with all that is above it, durably."""
    if status_of(path) is None:
        make_folder(os.path.dirname(path))
        add_folder(path)
        flush_folder(os.path.dirname(path))


@retried
def add_folder(path: str) -> None:
    """Make a folder whose parent is there."""
    with contextlib.suppress(FileExistsError):
        os.mkdir(path)


@retried
def write_draft(path: str, data: Any) -> None:
    """Write a file that is not yet flushed or in its place."""
    with open(path, "wb", buffering=BUFFER_BYTES) as file:
        file.write(data)


def move(draft: str, path: str) -> None:
    """Rename, in place of any file of that name."""
    with_retries(lambda: os.replace(draft, path), was_there=False)
