"""Kernels start cold, together, without a writable home, and from a damaged cache."""

import contextlib
import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

import tiledmpg
from tests.helpers import noisy, run, save_zarr, snapshot, started


@pytest.mark.slow
def test_cold_starts_and_a_damaged_cache(tmp_path):
    source = save_zarr(tmp_path / "in.zarr", noisy((128, 128)))
    (tmp_path / "tmp").mkdir()
    # Nobody can make a folder below a file, not even root.
    unwritable = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(source / "zarr.json/home")
    )
    environment = os.environ | unwritable | {"TMPDIR": str(tmp_path / "tmp")}

    def denoise(name):
        outcome = run("denoise", source, tmp_path / name, env=environment)
        assert outcome.returncode == 0
        assert snapshot(tmp_path / name) == snapshot(tmp_path / "cold0")
        return "Compiling" in outcome.stderr

    with contextlib.ExitStack() as stack:
        cold = [
            stack.enter_context(started("denoise", source, tmp_path / f"cold{i}", env=environment))
            for i in range(2)
        ]
        assert any(
            "Compiling" in said
            for said in [process.communicate(timeout=300)[1] for process in cold]
        )
        assert [process.returncode for process in cold] == [0, 0]
    assert not denoise("warm")

    for number, file in enumerate(sorted((tmp_path / "tmp").rglob("*.kernel"))):
        data = file.read_bytes()
        file.write_bytes([b"", data[:-99], data[:5000] + bytes(64) + data[5064:]][number % 3])
    assert denoise("damaged")
    assert not denoise("repaired")


def test_an_edit_to_anything_that_a_kernel_imports_is_seen_at_any_depth(tmp_path):
    package = shutil.copytree(Path(tiledmpg.__file__).parent, tmp_path / "tiledmpg")
    (deep := package / "method/steps/a/b").mkdir(parents=True)
    (deep / "step.py").write_text(
        "from tiledmpg.core.compiled.jit import kernel\n"
        "from tiledmpg.method.steps.a.b import helpers\n"
        "@kernel\ndef answer():\n    return helpers.scaled(1)\n"
    )
    (deep / "helpers.py").write_text(
        "from tiledmpg.core.compiled.jit import inline\n"
        "from tiledmpg.method.steps.a.b.constants import FACTOR\n"
        "@inline\ndef scaled(value):\n    return FACTOR * value\n"
    )
    script = "from tiledmpg.method.steps.a.b.step import answer; print(answer())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for factor, entries in (("2", 1), ("30", 2), ("30", 2)):
        (deep / "constants.py").write_text(f"FACTOR = {factor}\n")
        (package / "api.py").write_text(f"# which no kernel imports: {uuid.uuid4()}")
        said = subprocess.check_output(
            [sys.executable, "-c", script], env=environment, cwd=tmp_path
        )
        assert said.decode().strip() == factor
        assert len(list((tmp_path / "cache").rglob("*.kernel"))) == entries
