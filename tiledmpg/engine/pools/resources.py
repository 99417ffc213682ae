"""The cores and memory that this process may use: its allocation, not the whole node."""

import contextlib
import ctypes
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from dask.system import cpu_count
from dask.utils import parse_bytes

from tiledmpg.core.errors import InputError
from tiledmpg.core.validation import check_number

SAFE_SHARE = 0.7
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)(e\d\d?)?\s*([kmgtp]i?)?b?\s*", re.IGNORECASE)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_THAT_COUNTS = 2**25 - 2**17
PROCESS_BYTES = 220_000_000  # the interpreter, the libraries and the kernels


def usable_cpus() -> int:
    """The least of the affinity mask, the cgroup's quota, and SLURM's allocation."""
    slurm = _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE")
    return min(int(cpu_count()), slurm) if slurm else int(cpu_count())


def usable_memory() -> int:
    """Bytes: the least of what is free, the cgroup's limit, and SLURM's allocation."""
    slurm = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * usable_cpus()
    limits = [int(psutil.virtual_memory().available), *cgroup_memory_limits(), slurm * 2**20]
    return min(limit for limit in limits if limit)


def cgroup_memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's cgroup and of those above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def keep_heap_small() -> None:
    """Have glibc hand freed arrays back. By default it keeps up to 64 MB for each thread."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, 2**21)
        library.mallopt(_M_TRIM_THRESHOLD, 2**22)
        library.malloc_trim(0)


def keep_heap_warm() -> None:
    """Have glibc keep freed arrays for the next tile, which spares the clearing of new pages.

    It keeps twice the largest that it has freed, unless `keep_heap_small` or the user set a limit.
    """
    np.empty(_LARGEST_THAT_COUNTS, np.uint8)


def parse_memory(memory: int | str, name: str = "memory") -> int:
    """Bytes, from a number or from text such as "2GB" or "1.5 GiB"."""
    if not isinstance(memory, str):
        return int(check_number(name, memory))
    if not _SIZE.fullmatch(memory):
        raise InputError(f"{name} must be a size such as 2GB or 1.5GB, not {memory!r}.")
    return int(parse_bytes(memory))


def _number(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0
