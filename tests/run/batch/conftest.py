import pytest
import tifffile

from tests.helpers import noisy


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Three small TIFFs of unlike brightness in "in", below the current folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for seed, (name, peak) in enumerate({"a": 10, "b": 50, "c": 300}.items()):
        tifffile.imwrite(f"in/{name}.tif", noisy((96, 96), peak, seed))
    return [tmp_path / f"in/{name}.tif" for name in "abc"]
