"""One noise model and strength for all files. They are fitted once, and stored."""

import contextlib
import hashlib
import json
import logging
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from tiledmpg.batch.entries import Entry
from tiledmpg.batch.folder import BatchFolder
from tiledmpg.errors import InputError
from tiledmpg.image.image import Image
from tiledmpg.job.input import opened_input
from tiledmpg.settings.options import Options
from tiledmpg.settings.setups import Tuner
from tiledmpg.settings.survey import IMAGES_SAMPLED
from tiledmpg.settings.tuning import SharedChannel

_log = logging.getLogger(__name__)

Shared = tuple[SharedChannel, ...]


def shared_settings(
    entries: Sequence[Entry], folder: BatchFolder, given: Mapping[str, Any]
) -> Shared:
    """Those that the same options gave before in this folder, whichever files there are now."""
    options, key = Options.checked(given), f"shared/{_digest(given)}"
    is_anew = options.overwrite and not options.part
    if not is_anew and (stored := folder.load(key, Shared)):
        return stored
    if not is_anew and (file := folder.hidden / f"{key}.json").exists():
        if stored := folder.load(key, Shared):  # another part has just stored them
            return stored
        raise InputError(f"The settings in {file} are damaged. Start again with --overwrite.")
    _log.info("Measuring the noise that all files will share.")
    count = max(entry.channels for entry in entries)
    fitted = tuple(_fit(channel, entries, given) for channel in range(count))
    if options.dry_run:
        return fitted
    folder.store(key, fitted, replace=is_anew)
    return folder.load(key, Shared) or fitted


def _fit(channel: int, entries: Sequence[Entry], given: Mapping[str, Any]) -> SharedChannel:
    """From an even spread of the files. Planes and volumes make no one sample, so most decide."""
    having = sorted((e for e in entries if channel < e.channels), key=lambda entry: entry.name)
    depth = statistics.mode(entry.depth for entry in having)
    alike = [entry for entry in having if entry.depth == depth]
    images: dict[str, Image] = {}
    with contextlib.ExitStack() as stack:
        for entry in alike[:: math.ceil(len(alike) / IMAGES_SAMPLED)]:
            try:
                source = stack.enter_context(opened_input(entry.source, given))
            except InputError as error:  # its own job will say so too
                refusal = error
                continue
            main = next(each for each in source.sets if source.path in each)
            images |= {f"{entry.source}/{path}".rstrip("/"): main[path] for path in main}
        if not images:
            raise refusal
        return Tuner(images, source.options).to_share(channel)


def _digest(given: Mapping[str, Any]) -> str:
    """Of the options that can change a result. One that is left at its default does not count."""
    values = {
        o.name: (given.get(o.name, o.default), o.default) for o in fields(Options) if o.compare
    }
    changed = {
        name: plain
        for name, (value, usual) in values.items()
        if (plain := _plain(value)) != _plain(usual)
    }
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
