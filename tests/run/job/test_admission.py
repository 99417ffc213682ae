"""What lies at the output decides whether a job resumes, replaces it or is refused."""

import json
import shutil

import numpy as np
import pytest
import tifffile
import zarr

from tests.helpers import load_zarr, snapshot
from tests.run.job.unfinished import DAMAGE
from tiledmpg import InputError, denoise, denoise_file
from tiledmpg.run.job import life


@pytest.mark.parametrize(
    "flags", ["--strength 2", "--dtype float32", "--gain 2", "--tile 32", "--region y=0:64"]
)
def test_other_settings_are_refused_by_name(flags, halted, refused, cli):
    command, out, _ = halted
    assert flags.split()[0][2:] in refused(*command, *flags.split())
    assert cli(*command, *flags.split(), "--overwrite").code == 0
    assert not (out / ".tiledmpg").exists()


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["gone", "cut", "edited"])
def test_work_without_a_sound_job_record_is_not_trusted(damage, halted, cli, refused):
    command, out, _ = halted
    edit = {"edited": lambda f: f.write_text(f.read_text().replace('"epsilon": ', '"epsilon": 1'))}
    (DAMAGE | edit)[damage](out / ".tiledmpg/job.json")
    assert "--overwrite" in refused(*command, "--strength", "3")
    assert cli(*command, "--strength", "3", "--overwrite").code == 0
    np.testing.assert_array_equal(load_zarr(out), denoise(load_zarr(command[1]), strength=3))


def test_a_run_that_died_while_replacing_an_image(halted, cli):
    command, out, expected = halted
    (out / ".tiledmpg/clearing").touch()
    (out / "c/9").write_text("left from the old image")
    assert cli(*command).code == 0
    assert snapshot(out) == expected


def test_a_job_from_a_later_release_is_left_alone(halted, refused):
    command, out, _ = halted
    job = out / ".tiledmpg/job.json"
    job.write_text(json.dumps(json.loads(job.read_text()) | {"format": 99}))
    assert "Upgrade" in refused(*command)


@pytest.mark.parametrize("finished", [False, True])
def test_what_the_user_added_to_an_output_is_not_overwritten(finished, halted, cli, refused):
    command, out, _ = halted
    if finished:
        cli(*command)
    zarr.create_group(out / "tables")
    assert "'tables'" in refused(*command, "--strength", "2", "--overwrite")


def test_an_output_that_appears_during_the_sampling_is_kept(halted, monkeypatch):
    command, out, expected = halted
    shutil.rmtree(out)
    new_record = life.new_record

    def overtaken(source):
        shutil.copytree(out.parent / "whole.zarr", out)
        return new_record(source)

    monkeypatch.setattr(life, "new_record", overtaken)
    with pytest.raises(InputError, match="already exists"):
        denoise_file(command[1], out, strength=2)
    assert snapshot(out) == expected


def test_the_file_of_a_tiff_job_is_checked(halted, cli, refused, tmp_path):
    command = ["denoise", halted[0][1], out := tmp_path / "out.tif", "--tile", "64"]
    cli(*command, "--part", "1/2")
    tifffile.imwrite(out, np.ones((9, 9)))
    assert "--overwrite" in refused(*command)
    assert cli(*command, "--overwrite").code == 0
    out.write_bytes(out.read_bytes()[:-1000])
    assert "truncated" in refused(*command)
