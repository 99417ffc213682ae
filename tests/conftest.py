import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from tiledmpg.cli.main import main
from tiledmpg.engine.pools.resources import usable_cpus
from tiledmpg.method.tune import search

TESTS = Path(__file__).parent
OF_JOBS = ("cli/", "engine/", "io/", "run/batch/", "run/job/")

collect_ignore = ["viewer"]  # make test-napari runs those, where napari is installed

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for servers and clusters."""
    return usable_cpus() + 1


@pytest.fixture(autouse=True, scope="module")
def _fixed_recipe(request):
    """Tests of jobs and files take the recipe that the search starts from, and skip the search.

    Only this process does. So a module that compares it with another is marked `searches`.
    """
    is_of_jobs = request.path.relative_to(TESTS).as_posix().startswith(OF_JOBS)
    with pytest.MonkeyPatch.context() as patch:
        if is_of_jobs and not request.node.get_closest_marker("searches"):
            patch.setattr(search, "_climb", lambda *_: search._Choice())
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real images, which belong to others and are not in the repository."""
    if not (folder := os.environ.get("TILEDMPG_TEST_DATA")):
        pytest.skip("TILEDMPG_TEST_DATA is not set, so there are no real images to test on")
    return Path(folder)


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def refused(cli, tmp_path):
    """Run a command that must end in one clear line and exit code 2, with nothing changed."""
    from tests.helpers import snapshot

    def run(*arguments):
        before = snapshot(tmp_path)
        outcome = cli(*arguments)
        assert outcome.code == 2, outcome
        assert outcome.err.splitlines()[-1].startswith("error: ")
        assert snapshot(tmp_path) == before
        return outcome.err

    return run
