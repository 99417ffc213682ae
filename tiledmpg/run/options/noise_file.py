"""Noise files: what `estimate --json` writes and `--noise` reads."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, fields

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import PathLike
from tiledmpg.io.image.limits import read_metadata
from tiledmpg.io.storage.locate import locate
from tiledmpg.method.noise.model import NoiseModel

FORMAT_VERSION = 2

_FIX = "Write it again with: tiledmpg estimate IN --json"


def noise_to_text(models: Sequence[NoiseModel]) -> str:
    """The file's text, with each list of numbers on one line."""
    text = json.dumps({"format": FORMAT_VERSION, "channels": list(map(asdict, models))}, indent=2)
    return re.sub(r"\[[^][{}]+\]", lambda found: json.dumps(json.loads(found[0])), text)


def write_noise_file(path: PathLike, models: Sequence[NoiseModel]) -> None:
    """Store the models. Only another noise file is replaced."""
    location = locate(path)
    if location.exists():
        try:
            read_noise_file(path)
        except InputError:
            raise InputError(
                f"{location} exists and is not a noise file. Choose another name."
            ) from None
    location.write(f"{noise_to_text(models)}\n".encode(), location.parent)


def read_noise_file(path: PathLike) -> list[NoiseModel]:
    """One model for each channel. A file typed by hand may be just a model, or a list of them."""
    location = locate(path)
    try:
        if (data := read_metadata(location)) is None:
            raise InputError(f"The noise file {location} does not exist. Check the path.")
        document = json.loads(data, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"The noise file {location.name} is not valid JSON ({error}). {_FIX}"
        ) from error
    if isinstance(document, dict) and "channels" in document:
        if str(document.get("format", 1)) not in map(str, range(1, FORMAT_VERSION + 1)):
            raise InputError(
                f"The noise file {location.name} has format {document['format']!r}, "
                f"and this release reads up to {FORMAT_VERSION}. Upgrade tiledmpg."
            )
        document = document["channels"]
    entries = document if isinstance(document, list) and document else [document]
    where = f"In the noise file {location.name}, channel"
    return [_model(entry, f"{where} {number}") for number, entry in enumerate(entries)]


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a name is given twice")
    return dict(pairs)


def _model(entry: object, where: str) -> NoiseModel:
    names = [field.name for field in fields(NoiseModel)]
    if not isinstance(entry, dict):
        raise InputError(f"{where} is not a noise model. {_FIX}")
    if unknown := [name for name in entry if name not in names]:
        raise InputError(
            f"{where} has the unknown name {unknown[0]!r}. The names are {', '.join(names)}."
        )
    if "gain" not in entry:
        raise InputError(f"{where} has no gain. {_FIX}")
    try:
        return NoiseModel(**entry)
    except InputError as error:
        raise InputError(f"{where}: {error}") from error
