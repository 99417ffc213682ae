"""Run a case, and hold its output against `denoise` on the same array."""

import contextlib
import itertools
import os
import signal
import uuid
import warnings

import numpy as np
import tifffile
import zarr

from tests.servers import steady, web_server
from tests.soak.cases import flags_of, pixels_of, save
from tests.soak.process import Mishaps, run_command
from tiledmpg import denoise

_CODE_AFTER = {"SIGKILL": -signal.SIGKILL, "SIGINT": 130}


def check(case, folder, s3=None):
    """Raises `AssertionError` unless the job, once resumed, gives the right output.

    Returns how many requests were refused.
    """
    folder.mkdir()
    pixels, out = pixels_of(case), folder / case.output
    source = save(case, pixels, folder)
    with contextlib.ExitStack() as stack:
        servers, prefix = [], f"s3://lab/{uuid.uuid4().hex}"
        if case.read_from == "http":
            servers.append(web := stack.enter_context(web_server(folder)))
            source = f"{web.url}/{source.name}"
        elif case.read_from == "s3":
            s3.files.put(str(source), f"{prefix}/{source.name}", recursive=source.is_dir())
            source = f"{prefix}/{source.name}"
        if "s3" in (case.read_from, case.written_to):
            servers.append(s3)
            stack.callback(_forget, s3, prefix)
        target = f"{prefix}/{case.output}" if case.written_to == "s3" else str(out)
        command = ["denoise", str(source), target, *flags_of(case)]
        refusals = 0
        for stop, due in ((case.stop, _CODE_AFTER[case.stop[0]]), (None, 0)):
            with _troubled(servers, case) as mishaps:
                code, said = run_command(case, command, folder, stop)
            refusals += sum(each.refusals for each in mishaps)
            assert code == due, f"The run ended with {code}, not {due}: {said}"
            assert "Traceback" not in said, said
        if case.written_to == "s3":
            s3.files.get(prefix + "/", str(folder), recursive=True)
    _check_output(case, pixels, out)
    return refusals


@contextlib.contextmanager
def _troubled(servers, case):
    mishaps = [Mishaps(case.seed, case.delay, case.failure_rate) for _ in servers]
    for server, each in zip(servers, mishaps, strict=True):
        server.trouble = each.of_a_server
    try:
        yield mishaps
    finally:
        for server in servers:
            server.trouble = steady


def _forget(s3, prefix):
    if s3.files.exists(prefix):
        s3.files.rm(prefix, recursive=True)


def _check_output(case, pixels, out):
    assert not out.with_name(f"{out.name}.partial").exists()
    assert not os.path.exists(out / ".tiledmpg")
    bounds = iter(case.region or ())
    pixels = pixels[
        tuple(slice(*next(bounds, [None]) if a in "zyx" else [None]) for a in case.axes)
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        expected = denoise(pixels, axes=case.axes, tile=case.tile, over_time=case.over_time)
    node = None if out.is_file() else zarr.open(out, mode="r")
    if isinstance(node, zarr.Array):
        levels = [node[...]]
    else:
        expected = expected.transpose([case.axes.index(a) for a in "tczyx" if a in case.axes])
        levels = _tiff_levels(out, expected.shape) if node is None else _zarr_levels(node, case)
        assert max(levels[-1].shape[-2:]) <= 256
    assert levels[0].dtype.name == expected.dtype.name in (pixels.dtype.name, "float32")
    np.testing.assert_array_equal(levels[0], expected)
    assert levels[0].shape == expected.shape
    for finer, level in itertools.pairwise(levels):
        _check_level(finer, level)


def _tiff_levels(path, shape):
    with tifffile.TiffFile(path) as tiff:
        pages = [[page, *(page.pages or ())] for page in map(tifffile.TiffPage.aspage, tiff.pages)]
        return [
            np.array([page.asarray() for page in level]).reshape(*shape[:-2], *level[0].shape)
            for level in zip(*pages, strict=True)
        ]


def _zarr_levels(group, case):
    if case.saved_as == "ome-zarr":
        np.testing.assert_array_equal(group["tables/X"][...], np.eye(3))
    datasets = group.attrs.get("ome", group.attrs)["multiscales"][0]["datasets"]
    return [group[dataset["path"]][...] for dataset in datasets]


def _check_level(finer, level):
    """It is the mean of the pixels that are there, but for its rounding."""
    sums, counts = np.nan_to_num(finer.astype(float)), ~np.isnan(finer) * 1.0
    for axis in np.flatnonzero(np.array(finer.shape) != level.shape):
        pairs = np.arange(0, finer.shape[axis], 2)
        sums, counts = (np.add.reduceat(values, pairs, axis) for values in (sums, counts))
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(level.astype(float), sums / counts, atol=0.5001)
