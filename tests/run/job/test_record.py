"""The record's typed model against what is stored, today and by the first release."""

import json
import shutil
from pathlib import Path

import pytest
import zarr

from tests.helpers import noisy, save_zarr, snapshot
from tiledmpg import InputError, denoise_file
from tiledmpg.engine.ledger.receipts import sealed
from tiledmpg.io.storage.locate import locate
from tiledmpg.method.steps.learned import step
from tiledmpg.method.tune import search
from tiledmpg.run.job.record import parse_record

pytestmark = pytest.mark.searches

STORED = Path(__file__).parents[2] / "stored"


def stored_job(number, name="unfinished.ome.zarr"):
    return json.loads((STORED / number / name / ".tiledmpg/job.json").read_text())


def test_the_model_writes_the_newest_sample_again():
    """If this fails, a class that the record holds has changed, and with it the stored format."""
    sample = stored_job(max(path.name for path in STORED.iterdir()), "pooled-unfinished.zarr")
    written = parse_record(sample, locate(STORED)).identified().document
    written["options"] = {name: written["options"][name] for name in sample["options"]}
    assert json.dumps(sealed(written | {"id": sample["id"]})) == json.dumps(sample)


@pytest.mark.parametrize("kind", ["option", "step"])
def test_an_option_or_a_step_from_a_later_release_is_not_passed_over(kind):
    job = stored_job("1")
    (job["options"] if kind == "option" else job["setups"][0]["channels"][0])["sharpen"] = True
    with pytest.raises(InputError, match=r"'sharpen'.*Upgrade"):
        parse_record(job, locate(STORED))


def test_format_1_opens_with_all_later_features_off():
    record = parse_record(stored_job("1"), locate(STORED))
    (recipe,) = record.recipes
    assert (record.options.output.rounding, record.options.dark) == ("auto", None)
    assert (recipe.local, recipe.mend.has_flaws, recipe.rounding) == (None, False, None)
    assert recipe.bias_correction == 0
    assert (recipe.noise.spectrum, recipe.padding.has_rim, recipe.pooling) == ((), False, None)


@pytest.mark.parametrize(("refine", "hot_pixels"), [(True, False), (1, None)])
def test_a_job_of_format_1_ends_in_the_record_that_it_began_with(refine, hot_pixels, tmp_path):
    """0.1.0 stored its switches as they were passed."""
    out = shutil.copytree(STORED / "1/unfinished.ome.zarr", tmp_path / "out.ome.zarr")
    job = stored_job("1")
    job["options"] |= {"refine": refine, "hot_pixels": hot_pixels}
    job["setups"][0]["channels"][0]["hot_pixels"] = hot_pixels
    (out / ".tiledmpg/job.json").write_text(json.dumps(job))
    options = {"tile": (12, 136), "refine": refine, "hot_pixels": hot_pixels, "quiet": True}
    assert denoise_file(STORED / "1/in.zarr", out, **options).complete
    provenance = zarr.open_group(out, mode="r").attrs["tiledmpg"]
    assert {key: provenance[key] for key in job} == job
    assert denoise_file(STORED / "1/in.zarr", out, **options).plan is None


@pytest.mark.parametrize("number", ["1", "2"])
@pytest.mark.parametrize("key", ["options", "setups", "grids", "fingerprint", "images"])
@pytest.mark.parametrize("value", [None, "text", ["text"], {"": "text", "axes": 1}], ids=str)
def test_a_field_of_the_wrong_type_is_damage(number, key, value):
    job = {name: old for name, old in stored_job(number).items() if name != "checksum"}
    assert parse_record(job | {key: value}, locate(STORED)) is None
    assert parse_record(job, locate(STORED)).id == job["id"]


def test_an_output_whose_provenance_was_spoiled_is_just_an_image(cli, refused, tmp_path):
    command = ["denoise", save_zarr(tmp_path / "in.zarr", noisy((64, 64))), tmp_path / "out.zarr"]
    cli(*command)
    attributes = zarr.open_array(command[2], mode="r+").attrs
    attributes["tiledmpg"] = attributes["tiledmpg"] | {"setups": None}
    assert "--overwrite" in refused(*command)
    assert cli(*command, "--overwrite").code == 0


def test_a_path_that_is_not_utf_8(tmp_path):
    source = save_zarr(tmp_path / "caf\udce9.zarr", noisy((64, 64)))
    assert denoise_file(source, tmp_path / "out.zarr", quiet=True).complete
    assert denoise_file(source, tmp_path / "out.zarr", quiet=True).plan is None


def test_a_camera_list_that_the_first_release_did_not_store(tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy((2, 64, 64)))
    options = {"axes": "cyx", "gain": [None, 2], "quiet": True}
    denoise_file(source, out := tmp_path / "out.zarr", **options)
    with pytest.raises(InputError, match="gain was"):
        denoise_file(source, out, **options | {"gain": [None, 3]})
    attributes = zarr.open_array(out, mode="r+").attrs
    stored = attributes["tiledmpg"]
    attributes["tiledmpg"] = stored | {"options": stored["options"] | {"gain": None}}
    assert denoise_file(source, out, **options).plan is None


def test_a_job_names_its_weights_and_is_done_again_whole_with_others(cli, tmp_path, monkeypatch):
    source, out = save_zarr(tmp_path / "in.zarr", noisy((64, 1100), 10)), tmp_path / "out.zarr"
    with monkeypatch.context() as earlier:
        for module in (search, step):
            earlier.setattr(module, "digest_of", lambda _: "of other weights")
        assert cli("denoise", source, out, "--part", "1/2").code == 0
    outcome = cli("denoise", source, out)
    assert all(text in outcome.err for text in ("other weights", "done again"))
    assert cli("denoise", source, tmp_path / "fresh.zarr").code == 0
    assert snapshot(out) == snapshot(tmp_path / "fresh.zarr")
    (recipe,) = zarr.open_array(out).attrs["tiledmpg"]["setups"][0]["channels"]
    assert recipe["correction"]["weights"] == step.digest_of("planes")


def test_fast_leaves_the_learned_step_out_and_is_not_mixed_with_it(cli, refused, tmp_path):
    source, out = save_zarr(tmp_path / "in.zarr", noisy((64, 1100), 10)), tmp_path / "out.zarr"
    assert cli("denoise", source, out, "--fast", "--part", "1/2").code == 0
    assert "fast was true and is now false" in refused("denoise", source, out)
    assert cli("denoise", source, out, "--fast").code == 0
    (recipe,) = zarr.open_array(out).attrs["tiledmpg"]["setups"][0]["channels"]
    assert recipe["correction"] is None
