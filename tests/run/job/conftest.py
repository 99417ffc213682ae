"""Jobs to interrupt, damage and resume."""

import numpy as np
import pytest

from tests.helpers import noisy, run, save_zarr, snapshot
from tests.run.job.unfinished import SLOW


@pytest.fixture(scope="session")
def slow_job(tmp_path_factory):
    """An input, and the files of its unbroken run."""
    folder = tmp_path_factory.mktemp("slow")
    source = save_zarr(folder / "in.zarr", np.tile(noisy((1024, 1024)), (2, 3)), (128, 128))
    assert run("denoise", source, folder / "out.ome.zarr", *SLOW).returncode == 0
    return source, snapshot(folder / "out.ome.zarr")


@pytest.fixture
def halted(tmp_path, cli):
    """A job of which one half is done, and what it should end in."""
    source = save_zarr(tmp_path / "in.zarr", noisy((512, 512)), (64, 64))
    assert cli("denoise", source, tmp_path / "whole.zarr", "--tile", "64").code == 0
    command = ["denoise", source, tmp_path / "out.zarr", "--tile", "64"]
    assert cli(*command, "--part", "1/2").code == 0
    return command, tmp_path / "out.zarr", snapshot(tmp_path / "whole.zarr")
