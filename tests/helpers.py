import contextlib
import functools
import hashlib
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import zarr

from tiledmpg.synthetic import SCMOS, photograph, specimen

COMMAND = [sys.executable, "-m", "tiledmpg"]


@functools.cache
def _scene(shape, peak, seed):
    photons = specimen(shape, peak, seed=seed)
    return photograph(photons, seed=seed), SCMOS.offset + SCMOS.gain * photons


def scene(shape, peak=50, seed=0):
    """A noisy sCMOS image and its truth."""
    return tuple(array.copy() for array in _scene(shape, peak, seed))


def noisy(shape, peak=50, seed=0):
    return scene(shape, peak, seed)[0]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def save_zarr(path, pixels, chunks="auto", **options):
    zarr.create_array(path, data=pixels, chunks=chunks, **options)
    return path


def load_zarr(path):
    node = zarr.open(str(path), mode="r")
    return (node["0"] if isinstance(node, zarr.Group) else node)[...]


def snapshot(folder):
    """Every name below a folder, with the digest of each file."""
    return {
        str(path.relative_to(folder)): path.is_file()
        and hashlib.sha256(path.read_bytes()).hexdigest()
        for path in Path(folder).rglob("*")
    }


def run(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


@contextlib.contextmanager
def started(*arguments, command=COMMAND, **options):
    """A process that is killed, if it still runs, when the block ends."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, *map(str, arguments)], **streams | options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def records(out):
    """The records of an unfinished job's finished windows."""
    return sorted((out / ".tiledmpg/done").glob("*.json"))
