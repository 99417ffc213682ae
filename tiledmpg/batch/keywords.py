"""The keywords that all of a batch's jobs are given."""

import contextlib
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from tiledmpg.settings.map_files import MAP_NAMES, check_map_files
from tiledmpg.settings.noise_file import read_noise_file
from tiledmpg.settings.options import Options
from tiledmpg.storage.location import locate


def for_any_process(given: Mapping[str, Any]) -> dict[str, Any]:
    """A worker has another current folder. A file that all jobs need is missed only once."""
    ready = dict(given)
    for name in ("noise", *MAP_NAMES):
        if isinstance(path := given.get(name), str | os.PathLike):
            ready[name] = read_noise_file(path) if name == "noise" else locate(path)
    check_map_files(ready)
    return ready


def digest_of(given: Mapping[str, Any]) -> str:
    """Of those that can change a result. One that is left at its default does not count."""
    usual = {option.name: option.default for option in fields(Options) if option.compare}
    plain = {name: _plain(given.get(name, default)) for name, default in usual.items()}
    if plain["dtype"] in ("auto", "input"):  # the default of earlier batches kept the type
        del plain["dtype"]
    changed = {name: value for name, value in plain.items() if value != _plain(usual[name])}
    return hashlib.sha256(json.dumps(changed, sort_keys=True).encode()).hexdigest()[:16]


def _plain(value: Any) -> object:
    """The same for a flag's text as for Python's number."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
        return [_plain(each) for each in value] if len(value) != 1 else _plain(value[0])
    if getattr(value, "ndim", 0) > 1:
        return [list(value.shape), hashlib.sha256(np.asarray(value[-1]).tobytes()).hexdigest()]
    with contextlib.suppress(TypeError, ValueError):
        return repr(float(value))
    return str(value)
