"""`--overwrite` deletes only what a job wrote, and nothing before its replacement is safe."""

import contextlib
import itertools
import json
import os
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from tests.helpers import load_zarr, noisy, save_ome_zarr, save_plate, save_zarr, snapshot
from tests.servers import before_file_calls, web_server
from tiledmpg import denoise
from tiledmpg.engine.ledger.receipts import sealed

IMAGE = noisy((40, 300))
LABELS = IMAGE // 120
KNOWN = ["--gain", "2", "--offset", "100", "--read-noise", "3", "--quiet"]
AGAIN = [*KNOWN, "--strength", "2", "--overwrite"]


def save_series(path):
    return save_zarr(path, np.stack([IMAGE] * 2), dimension_names=["position", "y", "x"])


# How an input is saved, the output's name, and the flags.
JOBS = {
    "array": (lambda path: save_zarr(path, IMAGE, (20, 100)), "out.zarr", []),
    "image": (lambda path: save_ome_zarr(path, IMAGE, LABELS), "out.zarr", []),
    "v2": (lambda path: save_ome_zarr(path, IMAGE, LABELS), "out.zarr", ["--ome-version", "0.4"]),
    "plate": (lambda path: save_plate(path, IMAGE, LABELS), "out.zarr", []),
    "series": (save_series, "out.zarr", ["--series", "all"]),
    "tiff": (lambda path: save_zarr(path, IMAGE), "out.ome.tif", []),
}


@pytest.fixture
def job(cli, tmp_path):
    """Run a job of some kind, and return its command without the flags of `KNOWN`."""

    def run(kind, *more):
        save, name, flags = JOBS[kind]
        command = ["denoise", save(tmp_path / "in.zarr"), tmp_path / name, *flags]
        assert cli(*command, *KNOWN, *more).code == 0
        return command

    return run


def as_format_2(out):
    """The provenance as 0.2.0 stored it, which says nothing of labels and tables."""
    attributes = zarr.open(out, mode="r+").attrs
    added = ("labels", "copies", "input_checksum", "patches", "description")
    old = {key: value for key, value in attributes["tiledmpg"].items() if key not in added}
    old["fingerprint"].pop("identity", None)
    names = sorted(name for name in os.listdir(out) if name[0] != "." and name != "zarr.json")
    attributes["tiledmpg"] = old | {"format": 2, "version": "0.2.0", "names": names}


def add_label(group):
    labels = zarr.open_group(group / "labels", mode="a")
    labels.create_group("mine").create_array("0", data=LABELS)
    labels.attrs["ome"] = {"labels": ["cells", "mine"]}


def paint(array):
    zarr.open_array(array, mode="r+")[1:20, 1:200] = 9


ADDITIONS = {
    "a label in a field": ("plate", lambda out: add_label(out / "A/1/0"), "A/1/0/labels/mine"),
    "a label beside a copy": ("image", add_label, "labels/mine"),
    "a table of a series": ("series", lambda out: zarr.create_group(out / "0/tables"), "0/tables"),
    "a table beside a copy": ("image", lambda o: zarr.create_group(o / "tables/Y"), "tables/Y"),
    "a corrected label": ("image", lambda out: paint(out / "labels/cells/0"), "cells"),
    "an edited table": ("v2", lambda out: paint(out / "tables/X"), "tables/X/0.0"),
    "a level": ("series", lambda out: save_zarr(out / "1/2", IMAGE), "1/2"),
    "a file like a chunk": ("array", lambda out: (out / "c/0/7").write_text("mine"), "c/0/7"),
    "a link": ("array", lambda out: (out / "raw").symlink_to(out.parent / "in.zarr"), "raw"),
    "a note": ("plate", lambda o: zarr.open_group(o / "A/2").attrs.update(dose=5), "A/2/zarr.json"),
}


@pytest.mark.parametrize("release", [lambda _: None, as_format_2], ids=["now", "0.2.0"])
@pytest.mark.parametrize("addition", ADDITIONS)
def test_what_a_user_added_or_edited_is_named_and_kept(addition, release, job, refused):
    kind, add, named = ADDITIONS[addition]
    command = job(kind)
    release(command[2])
    add(command[2])
    assert named in refused(*command, *AGAIN)


@pytest.mark.parametrize("release", [lambda _: None, as_format_2], ids=["now", "0.2.0"])
@pytest.mark.parametrize("kind", [kind for kind in JOBS if kind != "tiff"])
def test_an_output_as_it_was_written_is_replaced_whole(kind, release, job, cli, tmp_path):
    command = job(kind)
    release(command[2])
    (command[2] / ".DS_Store").write_text("Finder's")
    assert cli(*command, *AGAIN).code == 0
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", "out.zarr"]
    assert cli(*command[:2], fresh := tmp_path / "fresh.zarr", *command[3:], *AGAIN).code == 0
    assert snapshot(command[2]) == snapshot(fresh)


@pytest.mark.parametrize("flags", [[], ["--part", "1/2"]], ids=["finished", "unfinished"])
def test_copies_are_known_without_their_input(flags, job, cli, tmp_path):
    out, other = job("plate", *flags)[2], save_zarr(tmp_path / "other.zarr", IMAGE)
    assert cli("denoise", other, out, *AGAIN).code == 0
    assert sorted(os.listdir(out)) == ["c", "zarr.json"]


@pytest.mark.parametrize("edited", ["0/zarr.json", "OME/METADATA.ome.xml"])
def test_edited_ome_metadata_is_kept(edited, job, refused):
    command = job("series")
    file = command[2] / edited
    file.write_text(file.read_text("utf-8").replace("position 0", "control"), "utf-8")
    assert edited in refused(*command, *AGAIN)


def with_the_results_attributes(out):
    attributes = dict(zarr.open_array(out).attrs)
    save_zarr(out, LABELS, attributes=attributes, overwrite=True)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("array", lambda out: zarr.open_array(out, mode="r+").append(IMAGE)),
        ("array", with_the_results_attributes),
        ("tiff", lambda out: tifffile.imwrite(out, LABELS, append="force", bigtiff=True)),
    ],
)
def test_pixels_that_the_provenance_is_not_of_are_set_aside(kind, change, job, cli, tmp_path):
    command = job(kind)
    change(out := command[2])
    before = {key.replace(out.name, "out"): digest for key, digest in snapshot(tmp_path).items()}
    assert cli(*command, *AGAIN).code == 0
    after = {key.replace(f"{out.name}.replaced", "out"): d for key, d in snapshot(tmp_path).items()}
    assert before.items() <= after.items()


def test_an_old_result_is_judged_by_its_own_input(job, cli, tmp_path):
    as_format_2(out := job("plate")[2])
    assert cli("denoise", save_zarr(tmp_path / "other.zarr", IMAGE), out, *AGAIN).code == 0
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", "other.zarr", "out.zarr"]


def test_a_link_to_another_programs_image_is_refused(job, refused, tmp_path):
    (link := tmp_path / "link.zarr").symlink_to(save_zarr(tmp_path / "raw.zarr", LABELS))
    assert "never deleted" in refused("denoise", job("array")[1], link, *AGAIN)


def plant(chance, folder, inputs):
    """Add a file or a link at some depth, and return where its bytes can be read."""
    place = chance.choice(sorted([folder, *filter(Path.is_dir, folder.rglob("*"))]))
    names = ["notes.txt", ".hidden", "99", "9.9", "labels/mine/0/c/0/0", "tables/Y/zarr.json"]
    file = place / chance.choice(names)
    if os.path.lexists(file):
        return []
    file.parent.mkdir(parents=True, exist_ok=True)
    if chance.random() < 0.3:
        file.symlink_to(target := chance.choice(inputs))
        return [file] if target.is_file() else [file / name for name in ("zarr.json", ".zattrs")]
    file.write_bytes(chance.randbytes(50))
    return [file]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(36))
def test_no_foreign_byte_is_lost(seed, job, cli, tmp_path):
    """Files and links are added before the run, or as it ends; the input may link to the output."""
    chance, kind = random.Random(seed), list(JOBS)[seed % len(JOBS)]
    is_unfinished = kind == "tiff" or chance.random() < 0.3
    command = job(kind, *["--tile", "40", "--part", "1/2"] * is_unfinished)
    source, out = command[1:3]
    folder = out.with_name(f"{out.name}.partial") if kind == "tiff" else out
    inputs, kept = sorted([source, *source.rglob("*")]), {}

    def keep(files):
        kept.update({file: file.read_bytes() for file in files if file.is_file()})

    def add_some():
        for _ in range(chance.randint(1, 3)):
            keep(plant(chance, folder, inputs))

    keep(inputs)
    pending = [add_some] if not is_unfinished and seed % 3 == 0 else []
    if not pending and seed % 4:
        add_some()
    elif not pending:
        (source / "extra").symlink_to(linked := chance.choice(sorted(folder.rglob("*"))))
        keep([linked, *linked.rglob("*")])

    def once_it_runs(call, path):
        if call == "mkdir" and path.endswith("done") and pending:
            pending.pop()()

    with before_file_calls(tmp_path, once_it_runs):
        cli(*command, *AGAIN)
    assert {file: file.is_file() and file.read_bytes() for file in kept} == kept
    assert len(kept) > sum(map(Path.is_file, inputs)) or any(
        map(Path.is_symlink, tmp_path.rglob("*"))
    )


def wrap(path, level):
    multiscales = [{"axes": ["y", "x"], "datasets": [{"path": "0"}]}]
    zarr.create_group(path, attributes={"multiscales": multiscales})
    (path / "0").symlink_to(level)
    return path


def with_linked_chunks(raw, copy):
    shutil.copytree(raw, copy, copy_function=lambda file, link: os.symlink(file, link))
    return copy


WAYS_TO_AN_OUTPUT = {
    "a linked level": lambda raw: wrap(raw.with_name("wrap.ome.zarr"), raw),
    "linked chunks": lambda raw: with_linked_chunks(raw, raw.with_name("links.zarr")),
    "a link to a link": lambda raw: wrap(raw.with_name("b"), wrap(raw.with_name("a"), raw) / "0"),
    "local": lambda raw: f"local://{raw}",
    "localhost": lambda raw: f"file://localhost{raw}",
    "a chain": lambda raw: f"blockcache::file://{raw}",
}


@pytest.mark.parametrize("is_a_result", [False, True])
@pytest.mark.parametrize("way", [*WAYS_TO_AN_OUTPUT, "the web"])
def test_an_input_is_never_the_output_however_it_is_reached(
    way, is_a_result, job, refused, tmp_path
):
    raw = job("array")[2 if is_a_result else 1]
    with web_server(tmp_path) as web:
        source = WAYS_TO_AN_OUTPUT.get(way, lambda _: f"{web.url}/{raw.name}")(raw)
        assert "overlaps" in refused("denoise", source, raw, *AGAIN)


def test_a_tiff_that_a_server_gives_is_not_its_own_output(job, refused, tmp_path):
    out = job("tiff")[2]
    with web_server(tmp_path) as web:
        assert "overlaps" in refused("denoise", f"{web.url}/{out.name}", out, *AGAIN)


@pytest.mark.parametrize("linked", ["the output", "the input"])
def test_a_batch_spares_each_input_from_the_other_jobs(linked, job, refused, tmp_path):
    _, source, result = job("array")
    (folder := tmp_path / "results").mkdir()
    if linked == "the output":
        (folder / "in.ome.zarr").symlink_to(other := result)
    else:
        other = wrap(tmp_path / "wrap.zarr", result.rename(folder / "in.ome.zarr"))
    assert "overlap" in refused("batch", source, other, "--out", folder, *AGAIN)


@pytest.mark.parametrize("name", ["raw.zarr", "raw.tif"])
def test_another_programs_image_is_renamed_and_not_deleted(name, cli, tmp_path):
    save = tifffile.imwrite if name.endswith(".tif") else save_zarr
    load = tifffile.imread if name.endswith(".tif") else load_zarr
    source = save_zarr(tmp_path / "in.zarr", IMAGE)
    for kept in (f"{name}.replaced", f"{name}.replaced-2"):
        save(tmp_path / name, LABELS)
        assert kept in cli("denoise", source, tmp_path / name, "--overwrite").err
        np.testing.assert_array_equal(load(tmp_path / kept), LABELS)
        np.testing.assert_array_equal(load(tmp_path / name), denoise(IMAGE))
        (tmp_path / name).rename(tmp_path / f"result-{kept}")


def test_the_old_result_outlasts_a_replacement_that_fails(job, cli):
    command = job("array")
    before, chunk = snapshot(command[2]), command[1] / "c/1/2"
    sound = chunk.read_bytes()
    chunk.write_bytes(b"torn")
    assert cli(*command, *AGAIN).code == 1
    assert snapshot(command[2]) == before
    assert cli("status", command[2]).out.startswith("Unfinished")
    chunk.write_bytes(sound)
    assert cli(*command, *AGAIN).code == 0
    assert zarr.open_array(command[2]).attrs["tiledmpg"]["options"]["strength"] == 2


@pytest.mark.parametrize("kind", ["v2", "series"])
def test_a_crash_at_any_step_of_the_swap(kind, job, cli, tmp_path):
    """The output is the old image, the new one or no image, and the same command completes it."""
    command = job(kind)
    out, old = command[2], shutil.copytree(command[2], tmp_path / "old")
    assert cli(*command, *AGAIN).code == 0
    images = snapshot(old), snapshot(out)
    for crash in itertools.count(0, 5):
        shutil.rmtree(out)
        shutil.copytree(old, out)
        steps = itertools.count()

        def crashing(call, path, crash=crash, steps=steps):
            is_a_step = call == "unlink" or call == "replace"
            if is_a_step and "/scratch/" not in path and next(steps) >= crash:
                raise KeyboardInterrupt

        with before_file_calls(tmp_path, crashing):
            if cli(*command, *AGAIN).code == 0:
                break
        with contextlib.suppress(FileNotFoundError):
            zarr.open_group(out, mode="r")
            assert snapshot(out) in images
        assert cli(*command, *AGAIN).code == 0
        assert snapshot(out) == images[1]
        assert sorted(os.listdir(tmp_path)) == ["in.zarr", "old", "out.zarr"]
    assert crash >= 15


@pytest.mark.parametrize("call", ["unlink", "replace"])
def test_an_image_that_has_come_since_a_crash_in_the_swap_is_kept(call, job, cli, tmp_path):
    command = job("array")
    out = command[2]

    def crash(name, path):
        if name == call and path.endswith(("out.zarr/c/0/0", "partial/c")):
            raise KeyboardInterrupt

    with before_file_calls(tmp_path, crash):
        assert cli(*command, *AGAIN).code == 130
    save_zarr(out, LABELS, overwrite=True)
    assert cli(*command, *AGAIN).code == 0
    np.testing.assert_array_equal(load_zarr(tmp_path / "out.zarr.replaced"), LABELS)
    assert zarr.open_array(out).attrs["tiledmpg"]["options"]["strength"] == 2


def test_what_lies_with_unfinished_work_outlasts_the_job(job, cli):
    command = job("tiff", "--tile", "40", "--part", "1/2")
    (note := command[2].with_name("out.ome.tif.partial") / "0/notes.txt").write_text("mine")
    for _ in range(2):
        assert cli(*command, *KNOWN, "--tile", "40").code == 0
    assert note.read_text() == "mine"


def test_an_unfinished_job_of_format_2_is_replaced_whole(job, cli, tmp_path):
    command = job("image", "--part", "1/2")
    file = command[2] / ".tiledmpg/job.json"
    old = {k: v for k, v in json.loads(file.read_text()).items() if k not in ("labels", "checksum")}
    file.write_text(json.dumps(sealed(old | {"format": 2, "version": "0.2.0"})))
    assert cli(*command, *AGAIN).code == 0
    assert sorted(os.listdir(tmp_path)) == ["in.zarr", "out.zarr"]
