"""A few of the soak's jobs, on a slow local disk. `make soak` runs many more."""

import pytest

from tests.soak.cases import draw
from tests.soak.trial import check

pytestmark = [pytest.mark.searches, pytest.mark.slow]


@pytest.mark.parametrize("seed", range(12))
def test_a_job_gives_the_pixels_of_denoise(seed, tmp_path):
    check(draw(seed, everywhere=False), tmp_path / "job")
