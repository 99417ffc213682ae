"""Options travel by name, so a name that is missing on the way would be passed over in silence."""

import dataclasses
import inspect

import pytest

from tiledmpg import denoise, denoise_file, denoise_files, estimate_noise
from tiledmpg.cli.parser import build_parser
from tiledmpg.engine.pools import choose_pool
from tiledmpg.settings.options import Options

DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)}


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
    from_a_batch = {"shared", "shared_dtype", "shared_verdict", "keeps_equal"}
    assert DEFAULTS.keys() - flags == {"conversions", "maps", "output"} | from_a_batch


def test_a_bad_option_is_refused_before_the_input_is_opened(refused, tmp_path):
    said = refused("denoise", tmp_path / "absent.tif", tmp_path / "out.zarr", "--strength", "-1")
    assert "strength must be" in said
