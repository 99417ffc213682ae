"""The record of a job, which is stored at its start and becomes the output's provenance.

The fields of these classes, and of those that they hold, are the stored format. A new option or
step needs only a default that means "as before": a release that lacks it refuses the record. Any
other change needs a new number, and such a default or a step in `migration.py`.
"""

import json
import math
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import msgspec

from tiledmpg.core.errors import InputError
from tiledmpg.core.text import digest, json_or_none
from tiledmpg.core.values import Json, Shape
from tiledmpg.engine.ledger.receipts import Ledger, sealed, unsealed
from tiledmpg.io.storage.location import Location
from tiledmpg.method.check import Check
from tiledmpg.method.recipe import Recipe
from tiledmpg.run.input.fingerprint import Fingerprint
from tiledmpg.run.input.source import Input
from tiledmpg.run.job.migration import check_format, meant_the_same, migrated
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.setups import Setup, recipes_of

FORMAT_VERSION = 6

_STORED_NAMES = {
    "bias_correction": "refund",
    "has_fewer_iterations": "is_brief",
    "output_kind": "output",
    "parameters": "tuning",
}

# The id is a digest of the record, and so follows their order. Later ones come after these.
_OPTIONS_IN_ORDER = """
    axes series channels region conversions strength method refine lambda1 lambda2 iterations tol
    over_time hot_pixels spacing noise nodata tile halo blend dtype rounding compact gain offset
    read_noise offset_map variance_map gain_map dark output ome_version keep_z shared
""".split()  # noqa: SIM905
_BYTES_AFTER_THE_ID = 128
_ADDED_LATER = ("id", "checks", "stored_bytes", "input_checksum", "copies")


@dataclass(frozen=True)
class InputForm:
    """The form of the image that has the most channels, and how many images there are."""

    shape: Shape
    dtype: str
    images: int

    @classmethod
    def of(cls, source: Input) -> "InputForm":
        pixels = source.image.pixels
        return cls(pixels.shape, pixels.dtype.name, len(source.dataset.images))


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
        return sum(map(math.prod, self.grids))

    @property
    def setup_of(self) -> dict[str, Setup]:
        return {path: self.setups[number] for path, number in self.images.items()}

    @property
    def recipes(self) -> tuple[Recipe, ...]:
        return recipes_of(self.setups)

    def identified(self) -> "Record":
        """A new record with its id, and just as any later run will read it."""
        document = {key: value for key, value in as_stored(self).items() if key not in _ADDED_LATER}
        return _typed({**document, "id": digest(document)})

    def completed(self, **outcome: Any) -> "Record":
        """The provenance: the record, with new values for some fields."""
        return replace(self, **outcome, document=self.document | as_stored(outcome))

    def difference(self, options: Options, form: InputForm) -> str | None:
        """How a job differs from this one in its options or in its input's form, if it does."""
        if (was_apart := self.options.batch.shared is None) != (options.batch.shared is None):
            return f"it was made with --noise-from {'each' if was_apart else 'shared'}"
        for whose, old, new in (("", self.options, options), ("the input's ", self.input, form)):
            before = as_stored(old)
            for name, now in as_stored(new).items():
                if (then := before[name]) == now or meant_the_same(self.format, name, then, now):
                    continue
                if name == "shared":
                    return "it was made with other shared settings"
                default = "auto" if name == "dtype" else None
                then, now = (json.dumps(default if each is None else each) for each in (then, now))
                return f"{whose}{name} was {then:.160} and is now {now:.160}"
        return None

    def store(self, ledger: Ledger) -> None:
        """Begin the job, unless another process that runs it was first."""
        text = json.dumps(sealed(self.document), indent=2)
        ledger.record_file.write(text.encode(), ledger.scratch, replace=False)


def parse_record(stored: object, where: Location) -> Record | None:
    """A stored record; None if it is damaged. Raises `InputError` for that of a later release."""
    version = stored.get("format") if isinstance(stored, dict) else None
    check_format(version, FORMAT_VERSION, f"The record in {where}")
    assert isinstance(stored, dict)
    try:
        record = _typed(unsealed(stored) or {})
    except (LookupError, TypeError, msgspec.ValidationError):
        return None
    unknown = stored["options"].keys() - as_stored(record.options).keys()
    known = {_STORED_NAMES.get(each.name, each.name) for each in fields(Recipe)}
    for setup in migrated(stored)["setups"]:
        unknown |= {name for recipe in setup["channels"] for name in recipe} - known
    if unknown:
        raise InputError(
            f"The record in {where} has the setting {min(unknown)!r}, which this release lacks. "
            "Upgrade tiledmpg."
        )
    return record


def read_record(ledger: Ledger) -> Record | None:
    """The record of an unfinished job; None if there is none."""
    if (text := ledger.record_file.fetch()) is None:
        return None
    stored = json_or_none(text)
    if stored is None or (record := parse_record(stored, ledger.root)) is None:
        raise InputError(
            f"The job record in {ledger.folder} is damaged. Start again with --overwrite."
        )
    return record


def is_record_of(ledger: Ledger, job_id: str) -> bool:
    """Whether a job's record is still there. Each task asks, so it is not checked."""
    end = ledger.record_file.fetch(-_BYTES_AFTER_THE_ID) or b""
    if f'"id": "{job_id}"'.encode() in end:  # a plate's record is long
        return True
    stored = json_or_none(ledger.record_file.fetch())
    return isinstance(stored, dict) and stored.get("id") == job_id


def _typed(document: Json) -> Record:
    current = migrated(document)
    setups, options = with_own_names([current["setups"], current["options"]])
    # Each group picks its own from all the options.
    groups = [each.name for each in fields(Options) if is_dataclass(each.default) and each.compare]
    nested = current | {"setups": setups, "options": options | dict.fromkeys(groups, options)}
    return replace(msgspec.convert(nested, Record), document=document)


def as_stored(value: object) -> Any:
    """A value as plain JSON. Fields that do not count in comparisons are left out."""

    def stored_fields(instance: Any) -> Json:
        is_options = isinstance(instance, Options)  # whose groups are not stored apart
        stored: Json = dict.fromkeys(_OPTIONS_IN_ORDER if is_options else ())
        for name in (each.name for each in fields(instance) if each.compare):
            if is_dataclass(part := getattr(instance, name)) and is_options:
                stored |= stored_fields(part)
            else:
                stored[_STORED_NAMES.get(name, name)] = part
        return stored

    return json.loads(json.dumps(value, default=stored_fields))


def with_own_names(stored: Any) -> Any:
    """Stored settings with the names that their fields have here."""
    own = {then: now for now, then in _STORED_NAMES.items()}
    text = json.dumps(stored)
    return json.loads(text, object_pairs_hook=lambda pairs: {own.get(k, k): v for k, v in pairs})
