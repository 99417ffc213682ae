"""A batch's folder, and the hidden one in it that says what became of each file.

Each job keeps its own record, and resumes by that alone. These serve `status` and the table.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import msgspec
import numpy as np

from tiledmpg.core.redaction import without_secrets
from tiledmpg.core.text import digest, json_or_none
from tiledmpg.core.values import Json, T
from tiledmpg.engine.ledger.receipts import sealed, unsealed
from tiledmpg.io.storage.location import Location
from tiledmpg.method.tune.search import SharedChannel
from tiledmpg.run.job.migration import check_format
from tiledmpg.run.job.output.place import Output
from tiledmpg.run.job.record import as_stored, with_own_names
from tiledmpg.run.options.groups import Request

FORMAT_VERSION = 5
TABLE = "tiledmpg-results.csv"

Row = dict[str, str | int | float | None]


@dataclass(frozen=True)
class Outcome:
    """A row for each channel of a complete output, and why the last run failed, if it did."""

    rows: tuple[Row, ...] = ()
    error: str | None = None


@dataclass(frozen=True)
class BatchFolder:
    """Parts of a batch may use it at once: no two write one file, unless with the same content."""

    root: Location

    @property
    def hidden(self) -> Location:
        return self.root / ".tiledmpg-batch"

    @property
    def table(self) -> Location:
        return self.root / TABLE

    def file(self, key: str) -> Location:
        return self.hidden / f"{key}.json"

    def output(self, name: str) -> Output:
        return Output.at(self.root / name)

    def drafts(self) -> list[Location]:
        """The scratch files. Any that outlast a whole run were left by one that was killed."""
        return [self._scratch / name for name in self._scratch.names()]

    def outcome(self, name: str, source: object) -> Outcome:
        """The outcome for an input and its output's name; empty if no run has ended for them."""
        # Format 1 went by the name alone, and kept the secrets of URLs.
        keys = (_outcome_key(f"{name}\0{source}"), _outcome_key(name))
        found = next(filter(None, (self.load(key, Outcome) for key in keys)), Outcome())
        return Outcome(found.rows, found.error and without_secrets(found.error))

    def set_outcome(self, name: str, source: object, outcome: Outcome) -> None:
        self.store(_outcome_key(f"{name}\0{source}"), outcome)

    def load(self, key: str, kind: type[T]) -> T | None:
        """A stored value; None if it is absent or damaged. Refuses that of a later release."""
        stored = json_or_none((file := self.file(key)).fetch())
        if not isinstance(stored, dict) or (document := unsealed(stored)) is None:
            return None
        check_format(document.get("format"), FORMAT_VERSION, str(file))
        with contextlib.suppress(msgspec.ValidationError):
            content = document.get("content")
            content = with_own_names(content) if kind is SharedChannel else content
            return msgspec.convert(content, kind)
        return None

    def store(self, key: str, content: object, *, replace: bool = True) -> None:
        """Store a value. Without `replace`, the first run to store it decides."""
        document: Json = {"format": FORMAT_VERSION, "content": as_stored(content)}
        text = json.dumps(sealed(document), indent=2)
        self.write(self.file(key), text.encode(), replace=replace)

    def write(self, file: Location, data: bytes, *, replace: bool = True) -> bool:
        """Whole or not at all. False if it already held that."""
        if file.fetch() == data:
            return False
        file.write(data, self._scratch, replace=replace)
        return True

    @property
    def _scratch(self) -> Location:
        return self.hidden / "scratch"


def _outcome_key(name: str) -> str:
    """An output's name may already be as long as the disk allows."""
    return f"outcomes/{hashlib.sha256(os.fsencode(name)).hexdigest()[:24]}"


def digest_of(keywords: Mapping[str, Any], request: Request) -> str:
    """A digest of the keywords that can change a result, as they were typed, but for their files.

    One that is left at its default does not count.
    """
    groups = Request().groups.values()
    usual = {each.name: each.default for group in groups for each in fields(group) if each.compare}
    given = {**keywords, "noise": request.noise.noise, **request.maps.given}
    plain = {name: _plain(given.get(name, default)) for name, default in usual.items()}
    if plain["dtype"] in ("auto", "input"):  # the default of earlier batches kept the type
        del plain["dtype"]
    changed = {name: value for name, value in plain.items() if value != _plain(usual[name])}
    return digest(changed, sort_keys=True)


def _plain(value: Any) -> object:
    """A value in a form that is the same for a flag's text as for Python's number."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1:
        return [_plain(each) for each in value] if len(value) != 1 else _plain(value[0])
    if getattr(value, "ndim", 0) > 1:
        return [list(value.shape), hashlib.sha256(np.asarray(value[-1]).tobytes()).hexdigest()]
    with contextlib.suppress(TypeError, ValueError):
        return repr(float(value))
    return str(value)
