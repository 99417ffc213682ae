"""The kernels whose vectors follow the CPU's registers, at each width, whatever this CPU has."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import sys, zlib, pytest
from tiledmpg.core.compiled import registers, simd
registers.LANES, (registers.load, registers.zeros) = {lanes}, simd.makers({lanes})

from tests.helpers import noisy
from tiledmpg import denoise
images = noisy((150, 170)), noisy((20, 70, 90))
print("bits", [zlib.crc32(denoise(each, axes="zyx"[-each.ndim :], dtype="f4")) for each in images])
sys.exit(pytest.main(["-q", "tests/method/steps/test_kernels.py", "-k", "wiener or blur"]))
"""


@pytest.mark.slow
def test_both_widths_match_numpy_and_each_other(tmp_path):
    """8 floats as on most laptops, and 16 as with AVX-512."""
    said = []
    for lanes in (8, 16):
        outcome = subprocess.run(
            [sys.executable, "-c", SCRIPT.format(lanes=lanes)],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / str(lanes))},
            cwd=Path(__file__).parents[2],
            capture_output=True,
            text=True,
        )
        assert outcome.returncode == 0, outcome.stdout + outcome.stderr
        said.append(outcome.stdout.splitlines()[0])
    assert said[0].startswith("bits")
    assert said[0] == said[1]
