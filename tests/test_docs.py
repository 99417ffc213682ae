"""The manual's examples and the notebooks run, and the manual names every flag."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
import tifffile

import tiledmpg
from tests.helpers import noisy, save_zarr
from tiledmpg.cli.parser import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page, language):
    """Blocks marked `sh` or `python`. Those marked `text` install, or need a cluster."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "language"),
    [
        (page, language)
        for page in PAGES
        for language in ("sh", "python")
        if examples(page, language)
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_examples(page, language, tmp_path):
    volume = noisy((12, 48, 48))
    save_zarr(tmp_path / "in.zarr", volume)
    tifffile.imwrite(
        tmp_path / "stack.tif", [volume, volume[::-1]], ome=True, metadata={"axes": "CZYX"}
    )
    tifffile.imwrite(tmp_path / "movie.tif", volume[6:11])
    command = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = "\n".join(examples(page, language))
    outcome = subprocess.run(
        [*command, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert outcome.returncode == 0, outcome.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:  # the benchmarks see to large volumes
        cell.source = re.sub(r"(?m)^(BLOCK, BLOCKS = .*), \(.*\)$", r"\1, (1, 2, 1)", cell.source)
    nbclient.execute(notebook, cwd=tmp_path, timeout=400)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("command", ["denoise", "batch", "estimate", "preview", "status"])
def test_every_flag_is_in_the_manual(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    flags = set(re.findall(r"--[a-z][a-z\d-]+", capsys.readouterr().out))
    assert flags <= set(re.findall(r"--[a-z\d-]+", (ROOT / "docs/command-line.md").read_text()))


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs/python.md").read_text()
    assert [
        name for name in tiledmpg.__all__ if f"`{name}" not in page or not getattr(tiledmpg, name)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
