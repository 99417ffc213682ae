"""Each keyword must reach its own field, with its own default, and have a flag."""

import inspect

import numpy as np
import pytest

from tests.helpers import load_zarr, noisy, save_zarr
from tiledmpg import api, denoise, denoise_file, denoise_files, estimate_noise, open_denoised
from tiledmpg.cli.parser import build_parser
from tiledmpg.engine.pools.pool import choose_pool
from tiledmpg.run.options.groups import Request
from tiledmpg.synthetic import SCMOS

DEFAULTS = {name: v for group in Request().groups.values() for name, v in vars(group).items()}
UNUSUAL = {
    **{name: not value for name, value in DEFAULTS.items() if isinstance(value, bool)},
    **{name: [number] for number, name in enumerate(["spacing", "tile", "halo", "blend"], 2)},
    **{name: f"{name}.tif" for name in ("offset_map", "variance_map", "gain_map", "dark")},
    "axes": "cyx",
    "series": 1,
    "channels": [1],
    "region": "y=0:9",
    "part": "2/3",
    "noise": SCMOS,
    "gain": 2,
    "offset": 3,
    "read_noise": 4,
    "nodata": 5,
    "strength": 2,
    "method": "bca",
    "iterations": 6,
    "tol": 0.1,
    "dtype": "u1",
    "rounding": "dither",
    "ome_version": "0.4",
}


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


@pytest.mark.parametrize("function", [denoise, denoise_file, estimate_noise])
def test_each_keyword_is_an_option_with_the_same_default(function):
    elsewhere = {"channel", *inspect.signature(choose_pool).parameters}
    own = {name: value for name, value in keywords(function).items() if name not in elsewhere}
    assert own.items() <= DEFAULTS.items()


def test_each_option_is_a_keyword_and_each_keyword_a_flag():
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {action.dest for action in commands["denoise"]._actions if action.option_strings}
    assert flags - {"help", "json"} == keywords(denoise_file).keys()
    of_a_batch = {action.dest for action in commands["batch"]._actions if action.option_strings}
    assert of_a_batch == flags | {"folder", *keywords(denoise_files)}
    assert DEFAULTS.keys() <= flags


@pytest.mark.parametrize("function", [denoise, denoise_file, estimate_noise])
def test_each_keyword_reaches_its_own_field(function, monkeypatch):
    for name in ("run_on_array", "run_job", "fit_array"):
        monkeypatch.setattr(api, name, lambda *given: [r for r in given if isinstance(r, Request)])
    paths = ["in", "out"][: 1 + (function is denoise_file)]
    for name in keywords(function).keys() & DEFAULTS.keys():
        given = {"lambda1": 7, "lambda2": 8} if "lambda" in name else {name: UNUSUAL[name]}
        (request,) = function(*paths, **given)
        assert repr(request) == repr(Request().updated(**given)) != repr(Request())


def test_an_array_takes_the_noise_keywords_of_a_file(cli, tmp_path):
    source = save_zarr(tmp_path / "in.zarr", image := noisy((96, 96)))
    cli("estimate", source, "--offset", 100, "--json", tmp_path / "noise.json")
    known = [{"gain": 2, "offset": 100, "read_noise": 3}, {"noise": tmp_path / "noise.json"}]
    for number, given in enumerate(known):
        denoise_file(source, out := tmp_path / f"{number}.zarr", quiet=True, **given)
        np.testing.assert_array_equal(denoise(image, **given), load_zarr(out))
        assert not np.array_equal(denoise(image), load_zarr(out))


@pytest.mark.parametrize("name", ["strenght", "overwrite", "memory"])
def test_a_keyword_that_does_not_apply_is_refused(name):
    with pytest.raises(TypeError, match=name):
        open_denoised("absent.tif", **{name: 1})


def test_a_bad_option_is_refused_before_the_input_is_opened(refused, tmp_path):
    said = refused("denoise", tmp_path / "absent.tif", tmp_path / "out.zarr", "--strength", "-1")
    assert "strength must be" in said
