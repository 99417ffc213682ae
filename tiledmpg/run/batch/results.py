"""The table of results, as CSV that a spreadsheet opens without changing any name."""

import csv
import io
import logging
import posixpath
import re
from collections.abc import Iterator

from tiledmpg.io.readers.folders.file_names import natural_key
from tiledmpg.run.batch.folder import BatchFolder, Row
from tiledmpg.run.batch.listing import listed_files
from tiledmpg.run.job.report import Report

_log = logging.getLogger(__name__)

_MODEL = ("gain", "offset", "read_noise", "offset_guessed")
_CHECKS = ("intensity_change", "residual_spread", "coarse_spread", "outlier_share")
_COLUMNS = (
    *("file", "status", "series", "channel", "channel_name", "axes", *_MODEL, "strength"),
    *(*_CHECKS, "warnings", "error", "output", "source"),
)
_MOST_REWRITES = 5
_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]|['\t\r\n]")
# Without these, what has no letter left would be read as a number, a date or a time.
_WORDS_IN_VALUES = re.compile(
    r"jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|(nov|dec)(ember)?|true|false|(?<=\d)\s*(e|t|[ap]m?)(?![a-z])",
    re.IGNORECASE,
)


def rows_of(report: Report, strength: float) -> tuple[Row, ...]:
    warnings = ". ".join(filter(None, (report.guess, *report.warnings)))
    shared: Row = {"axes": report.axes, "strength": strength, "warnings": warnings}
    each = report.series, report.channels, report.channel_names, report.noise, report.checks
    return tuple(
        {"series": series, "channel": number, "channel_name": name, **shared}
        | {column: float(getattr(model, column)) for column in _MODEL}
        | {column: getattr(check, column) for column in _CHECKS}
        for series, number, name, model, check in zip(*each, strict=True)
    )


def write_table(folder: BatchFolder) -> None:
    """Write the table from the stored outcomes. Other parts may add to them meanwhile."""
    try:
        for _ in range(_MOST_REWRITES):
            if not folder.write(folder.table, _as_csv(folder)):
                return
    except OSError as error:
        advice = "If a spreadsheet has it open, close that and run the same command again."
        _log.warning("Cannot write %s (%s). %s", folder.table, error, advice)


def _as_csv(folder: BatchFolder) -> bytes:
    """The mark at the start tells Excel that it is UTF-8."""
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(_COLUMNS)
    table.writerows([_cell(row.get(column)) for column in _COLUMNS] for row in _rows(folder))
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _rows(folder: BatchFolder) -> Iterator[Row]:
    for name, source in sorted(listed_files(folder), key=lambda item: natural_key(item[0])):
        outcome = folder.outcome(name, source)
        status = "failed" if outcome.error else "complete" if outcome.rows else "unfinished"
        file = posixpath.basename(source.replace("\\", "/") if ":\\" in source else source)
        own: Row = {"file": file, "status": status, "error": outcome.error}
        for row in outcome.rows or ({},):
            yield row | own | {"output": name, "source": source}


def _cell(value: str | float | None) -> str:
    """An apostrophe keeps a text from being run as a formula, or turned into a value."""
    if not isinstance(value, str):
        return "" if value is None else f"{value:.6g}"
    has_letters = any(map(str.isalpha, _WORDS_IN_VALUES.sub("", value)))
    return f"'{value}" if value and (_FORMULA.match(value) or not has_letters) else value
