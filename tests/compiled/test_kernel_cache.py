"""Kernels start cold, together, without a writable home, and from a damaged cache."""

import contextlib
import os

from tests.helpers import noisy, run, save_zarr, snapshot, started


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
