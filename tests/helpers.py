import contextlib
import functools
import hashlib
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.ndimage
import tifffile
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


def cells(shape, peak, seed=0):
    """Expected photons of large cells, on a background of a tenth."""
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 6)
    return peak * (0.1 + 0.9 * scipy.ndimage.gaussian_filter(1.0 * (field > field.std() / 2), 1.5))


def counted(shape, peak, seed=0):
    """`cells` on a detector that counts photons."""
    return np.random.default_rng(seed).poisson(cells(shape, peak, seed)).astype(np.uint16)


def texture(shape, seed=0):
    """Dense, smooth photons, about 30 on average. Planes have nothing in common."""
    field = np.random.default_rng(seed).normal(size=shape)
    field = scipy.ndimage.gaussian_filter(field, 3, axes=(-2, -1))
    return 20 * np.exp(field / field.std())


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def save_zarr(path, pixels, chunks="auto", **options):
    zarr.create_array(path, data=pixels, chunks=chunks, **options)
    return path


def save_ome_zarr(path, pixels, labels=None, axes="yx", zarr_format=2, chunks="auto"):
    """An image with its one level at "s0", a table, and perhaps the labels "cells"."""

    def add(group, data, **more):
        group.attrs.update(multiscales=[{"axes": list(axes), "datasets": [{"path": "s0"}]}], **more)
        group.create_array("s0", data=data, chunks=chunks)

    add(root := zarr.create_group(path, zarr_format=zarr_format), pixels)
    root.create_array("tables/X", data=np.eye(3))
    if labels is not None:
        group = root.create_group("labels", attributes={"labels": ["cells"]})
        add(group.create_group("cells"), labels, **{"image-label": {}})
    return path


def save_plate(path, pixels, labels=None, zarr_format=2):
    """Two wells with a field each, which are `save_ome_zarr`'s."""
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    plate = {"rows": [{"name": "A"}], "columns": [{"name": "1"}, {"name": "2"}], "wells": wells}
    root = zarr.create_group(path, zarr_format=zarr_format, attributes={"plate": plate, "by": "me"})
    for well in wells:
        root.create_group(well["path"], attributes={"well": {"images": [{"path": "0"}]}})
        save_ome_zarr(path / well["path"] / "0", pixels, labels, zarr_format=zarr_format)
    return path


def save_linked_ome_tiff(folder, volume):
    """One OME-TIFF, in a file for each plane."""
    folder.mkdir()
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(len(volume))
    )
    sizes = 'SizeZ="{}" SizeY="{}" SizeX="{}" SizeC="1" SizeT="1"'.format(*volume.shape)
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{planes}</Pixels>'
    for z, plane in enumerate(volume):
        description = f'<OME UUID="urn:uuid:{z}"><Image>{pixels}</Image></OME>'
        tifffile.imwrite(folder / f"{z}.ome.tif", plane, description=description, metadata=None)
    return folder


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
