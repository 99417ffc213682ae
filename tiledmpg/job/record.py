"""The record of a job, which is stored at its start and becomes the output's provenance.

Only this module knows it as JSON. The fields of these classes, and of those that they hold, are
the stored format. A new option needs only a default that means "as before". Any other change
needs a new number, and such a default or a step in `_migrated`.
"""

import hashlib
import json
import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import msgspec

from tiledmpg.aliases import Json
from tiledmpg.boxes import Shape
from tiledmpg.engine.ledger import Ledger, sealed, unsealed
from tiledmpg.errors import InputError
from tiledmpg.job.fingerprint import Fingerprint
from tiledmpg.restore.check import Check
from tiledmpg.restore.recipe import ANY_LEVEL, Recipe
from tiledmpg.settings.options import Options
from tiledmpg.settings.setups import Setup, recipes_of
from tiledmpg.storage.location import Location

FORMAT_VERSION = 5

_BYTES_AFTER_THE_ID = 128
_SPREAD_OF_UNEVEN_NOISE = 0.21
_ADDED_LATER = ("id", "checks", "stored_bytes", "input_checksum", "copies")


@dataclass(frozen=True)
class InputForm:
    """Of the image, or of a plate's field with the most channels; and how many images there are."""

    shape: Shape
    dtype: str
    images: int


@dataclass(frozen=True, kw_only=True)
class Record:
    """All that a later run needs to go on with a job, or to know that it is done.

    Attributes:
        version: The release that began the job.
        guess, guessed_axes: What was said of axes that nothing names, and their letters.
        description, patches: Digests of the input's metadata and of a few of its pixels.
        images: The number of each image's setup, by its path.
        contrast: The display limits of each channel that is measured.
        grids: For each array, the number of shards along each axis.
        labels: The paths of those that are copied. None in formats 1 and 2.
        stored_bytes: Of all shards. None until the job is complete.
        input_checksum: Of all the input's pixels, once the job is complete. None if an earlier
            release did any of it.
        copies: The digests of a complete job's labels, tables and attributes, by path.
        document: The record as it is stored, which keeps the format that it began with.
    """

    format: int = FORMAT_VERSION
    version: str
    source: str
    options: Options
    guess: str | None = None
    guessed_axes: str = ""
    input: InputForm
    fingerprint: Fingerprint
    description: str = ""
    patches: tuple[int | None, ...] = ()
    setups: tuple[Setup, ...]
    images: dict[str, int]
    contrast: tuple[tuple[float, float], ...]
    warnings: tuple[str, ...]
    grids: tuple[Shape, ...]
    labels: tuple[str, ...] | None = None
    id: str = ""
    checks: tuple[Check, ...] = ()
    stored_bytes: int | None = None
    input_checksum: int | None = None
    copies: dict[str, str] | None = None
    document: Json = field(default_factory=dict, compare=False, repr=False)

    @property
    def is_complete(self) -> bool:
        """Whether it is the provenance of a finished output."""
        return self.stored_bytes is not None

    @property
    def shard_count(self) -> int:
        """Over all arrays."""
        return sum(map(math.prod, self.grids))

    @property
    def setup_of(self) -> dict[str, Setup]:
        """Each image's setup, by its path."""
        return {path: self.setups[number] for path, number in self.images.items()}

    @property
    def recipes(self) -> tuple[Recipe, ...]:
        """One for each channel that is measured."""
        return recipes_of(self.setups)

    def identified(self) -> "Record":
        """A new record with its id, and just as any later run will read it."""
        document = {key: value for key, value in _plain(self).items() if key not in _ADDED_LATER}
        digest = hashlib.sha256(json.dumps(document).encode()).hexdigest()
        return _typed({**document, "id": digest[:16]})

    def completed(self, **outcome: Any) -> "Record":
        """The provenance: the record, with new values for some fields."""
        return replace(self, **outcome, document=self.document | _plain(outcome))

    def difference(self, options: Options, form: InputForm) -> str | None:
        """How a job differs from this one in its options or in its input's form, if it does."""
        if (self.options.shared is None) != (options.shared is None):
            return f"it was made with --noise-from {'shared' if self.options.shared else 'each'}"
        if self.format < 5 and (self.options.dtype, options.dtype) == (None, "input"):
            options = replace(options, dtype=None)  # which is what the default then meant
        for whose, old, new in (("", self.options, options), ("the input's ", self.input, form)):
            before = _plain(old)
            for name, now in _plain(new).items():
                # 0.1.0 stored nothing of a camera's values if the first channel had none.
                was_lost = before[name] is None and isinstance(now, list) and now[:1] == [None]
                if before[name] != now and not was_lost:
                    if name == "shared":
                        return "it was made with other shared settings"
                    default = "auto" if name == "dtype" else None
                    then, now = (
                        json.dumps(default if v is None else v) for v in (before[name], now)
                    )
                    return f"{whose}{name} was {then:.160} and is now {now:.160}"
        return None

    def store(self, ledger: Ledger) -> None:
        """Begin the job, unless another process that runs it was first."""
        text = json.dumps(sealed(self.document), indent=2)
        ledger.record_file.write(text.encode(), ledger.scratch, replace=False)


def parse_record(stored: object, where: Location) -> Record | None:
    """None if it is damaged. Raises `InputError` for that of a later release."""
    version = stored.get("format") if isinstance(stored, dict) else None
    if not isinstance(stored, dict) or version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The record in {where} has format {version!r}, which this release cannot read. "
            "Upgrade tiledmpg."
        )
    try:
        record = _typed(unsealed(stored) or {})
    except (LookupError, TypeError, msgspec.ValidationError):
        return None
    if unknown := sorted(stored["options"].keys() - {option.name for option in fields(Options)}):
        raise InputError(
            f"The record in {where} has the option {unknown[0]!r}, which this release lacks. "
            "Upgrade tiledmpg."
        )
    return record


def read_record(ledger: Ledger) -> Record | None:
    """That of an unfinished job; None if there is none."""
    if (text := ledger.record_file.fetch()) is None:
        return None
    if (stored := _json(text)) is None or (record := parse_record(stored, ledger.root)) is None:
        raise InputError(
            f"The job record in {ledger.folder} is damaged. Start again with --overwrite."
        )
    return record


def is_record_of(ledger: Ledger, job_id: str) -> bool:
    """Whether a job's record is still there. Each task asks, so it is not checked."""
    end = ledger.record_file.fetch(-_BYTES_AFTER_THE_ID) or b""
    if f'"id": "{job_id}"'.encode() in end:  # a plate's record is long
        return True
    stored = _json(ledger.record_file.fetch() or b"")
    return isinstance(stored, dict) and stored.get("id") == job_id


def _json(text: bytes) -> object:
    try:
        return json.loads(text)
    except ValueError:
        return None


def _typed(document: Json) -> Record:
    return replace(msgspec.convert(_migrated(document), Record), document=document)


def _migrated(document: Json) -> Json:
    """What earlier formats lack has defaults, with three exceptions.

    Format 1 stored switches as they were passed. Formats 2 and 3 had a spread for `is_uneven`.
    Formats 2 to 4 dithered all of a channel or none.
    """

    def switched(part: Json, *names: str) -> Json:
        return part | {name: bool(part[name]) for name in names}

    def recipe(stored: Json) -> Json:
        adaptation = stored.get("adaptation") or {}
        if "spread" in (local := adaptation.get("local") or {}):
            local = local | {"is_uneven": local["spread"] >= _SPREAD_OF_UNEVEN_NOISE}
            stored = stored | {"adaptation": adaptation | {"local": local}}
        if stored.get("dither"):
            rounding = {"is_whole": True, "dither_below": ANY_LEVEL, "needs_fractions": True}
            stored = stored | {"rounding": rounding}
        return switched(stored, "hot_pixels")

    setups = [
        setup | {"channels": list(map(recipe, setup["channels"]))} for setup in document["setups"]
    ]
    options = switched(document["options"], "refine", "hot_pixels")
    return document | {"options": options, "setups": setups}


def _plain(value: object) -> Json:
    """Fields that do not count in comparisons are not stored."""

    def stored_fields(instance: Any) -> Json:
        return {f.name: getattr(instance, f.name) for f in fields(instance) if f.compare}

    plain: Json = json.loads(json.dumps(value, default=stored_fields))
    return plain
