"""Google's and Azure's stores, by stand-ins that fail as gcsfs 2026.12 and adlfs 2026.8 do."""

import itertools

import fsspec
import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from tests.helpers import load_zarr, noisy, save_zarr
from tiledmpg import denoise
from tiledmpg.io.storage import faults

IMAGE = noisy((128, 300))
IMAGE[:, 256:] = 0  # a shard that has no file


class HttpError(Exception):
    def __init__(self, code):
        super().__init__(f"Backend Error, {code}")
        self.code = code


class HttpResponseError(Exception):
    def __init__(self, status_code):
        super().__init__("Failed for https://lab.blob.core.windows.net/a?sig=hunter2")
        self.status_code = status_code


class ServiceResponseError(Exception):
    pass


def reported_as_absent(status):
    """adlfs does that for a blob that is asked for by its version."""
    error = FileNotFoundError(2, "No such file or directory")
    error.__cause__ = HttpResponseError(status)
    return error


class Store(MemoryFileSystem):
    trouble = staticmethod(lambda path: None)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix(f"{cls.protocol}://"))

    def cat_file(self, path, start=None, end=None, **options):
        if error := self.trouble(path):
            raise error
        return super().cat_file(path, start, end, **options)


class Google(Store):
    protocol = "gs"


class Azure(Store):
    protocol = "az"

    def cat_file(self, path, start=None, end=None, **options):
        if start is not None and start < 0:
            raise HttpResponseError(400)  # it asks for "bytes=-36-"
        return super().cat_file(path, start, end, **options)


PASSING = {
    "gs 403": lambda: OSError("Forbidden: b/lab/o/in.zarr\nThe token has expired"),
    "gs 401": lambda: HttpError(401),
    "gs 429": lambda: HttpError(429),
    "gs 503": lambda: HttpError("503"),
    "az 403": lambda: HttpResponseError(403),
    "az 503": lambda: HttpResponseError(503),
    "az dropped": lambda: ServiceResponseError("Connection lost"),
    "az 403 as absent": lambda: reported_as_absent(403),
}
LASTING = {"gs 400": lambda: ValueError("Bad Request: b/lab\ninvalid argument")}


@pytest.fixture
def job(tmp_path, monkeypatch):
    """The command for a protocol, whose store holds the input."""
    monkeypatch.setattr(faults, "RETRY_DELAYS", (0, 0, 0))
    memory, source = fsspec.filesystem("memory"), tmp_path / "in.zarr"
    save_zarr(source, IMAGE, (64, 64), shards=(128, 128))
    memory.put(str(source), f"/{tmp_path.name}/in.zarr", recursive=True)
    for driver in (Google, Azure):
        fsspec.register_implementation(driver.protocol, driver, clobber=True)
    region = ["--region", "0:128,10:300"]  # so that shards are read by their index
    yield lambda p: ["denoise", f"{p}://{tmp_path.name}/in.zarr", tmp_path / "out.zarr", *region]
    memory.rm(f"/{tmp_path.name}", recursive=True)


@pytest.mark.parametrize("error", PASSING)
def test_an_error_that_passes_is_retried(error, job, cli, monkeypatch):
    count = itertools.count()

    def at_first(path):
        return PASSING[error]() if path.endswith("c/0/1") and next(count) < 2 else None

    monkeypatch.setattr(Store, "trouble", staticmethod(at_first))
    outcome = cli(*(command := job(error[:2])))
    assert outcome.code == 0, outcome.err
    np.testing.assert_array_equal(load_zarr(command[2]), denoise(IMAGE[:, 10:]))


@pytest.mark.parametrize("error", PASSING | LASTING)
def test_one_that_lasts_is_the_storages_fault(error, job, cli, monkeypatch):
    def always(path):
        return (PASSING | LASTING)[error]() if path.endswith("c/0/1") else None

    monkeypatch.setattr(Store, "trouble", staticmethod(always))
    outcome = cli(*job(error[:2]))
    assert outcome.code == 1
    assert "storage is reachable" in outcome.err
    assert "hunter2" not in outcome.err


def test_a_bucket_of_googles_without_the_right_to_list(job, cli, monkeypatch):
    def hiding(path):
        return None if path in MemoryFileSystem.store else PASSING["gs 403"]()

    monkeypatch.setattr(Store, "trouble", staticmethod(hiding))
    command = job("gs")
    assert "--forbidden-is-absent" in cli(*command).err
    assert cli(*command, "--forbidden-is-absent").code == 0
    np.testing.assert_array_equal(load_zarr(command[2]), denoise(IMAGE[:, 10:]))
