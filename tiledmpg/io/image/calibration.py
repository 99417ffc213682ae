"""The one place where units are decided: from a file's steps, or the user's spacing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from tiledmpg.io.image.axes import LETTERS, UNNAMED, meaning_of
from tiledmpg.io.image.image import AxisStep, Calibration, Image

# name: (symbol in OME-XML, size in metres or seconds, other spellings)
_LENGTHS = {
    "angstrom": ("Å", 1e-10, ("å",)),
    "picometer": ("pm", 1e-12, ()),
    "nanometer": ("nm", 1e-9, ()),
    "micrometer": ("µm", 1e-6, ("um", "μm", "micron", "\\u00b5m", "\\u03bcm", "\ufffdm")),
    "millimeter": ("mm", 1e-3, ()),
    "centimeter": ("cm", 1e-2, ()),
    "meter": ("m", 1.0, ()),
    "inch": ("in", 0.0254, ("inches",)),
}
_TIMES = {
    "nanosecond": ("ns", 1e-9, ()),
    "microsecond": ("µs", 1e-6, ("us", "μs")),
    "millisecond": ("ms", 1e-3, ("msec",)),
    "second": ("s", 1.0, ("sec",)),
    "minute": ("min", 60.0, ()),
    "hour": ("h", 3600.0, ("hr",)),
    "day": ("d", 86400.0, ()),
}
_UNITS = {**_LENGTHS, **_TIMES}
_BY_SYMBOL = {symbol: name for name, (symbol, _, _) in _UNITS.items()}
_BY_WORD = {word: name for name, (_, _, others) in _UNITS.items() for word in (name, *others)}


def unit_name(spelling: object) -> str | None:
    """The standard name of a unit as files spell it; None for pixels and the unknown."""
    text = str(spelling).strip().lower().replace("metre", "meter")
    return _BY_SYMBOL.get(text) or _BY_WORD.get(text) or _BY_WORD.get(text.removesuffix("s"))


def unit_symbol(name: str | None) -> str | None:
    """How OME-XML writes a unit."""
    return _UNITS[name][0] if name in _UNITS else None


def converted(length: float, unit: str | None, wanted: str | None) -> float | None:
    """A length in another unit; None if either is unknown."""
    if unit == wanted:
        return length
    if unit in _LENGTHS and wanted in _LENGTHS:
        return length * _LENGTHS[unit][1] / _LENGTHS[wanted][1]
    return None


def voxel_size(calibration: Mapping[str, Calibration], letters: str) -> dict[str, float] | None:
    """The sizes along some spatial axes in one unit; None unless they can be compared."""
    found = {letter: calibration[letter] for letter in letters if letter in calibration}
    unit = next((item.unit for item in found.values()), None)
    sizes = {letter: converted(item.scale, item.unit, unit) for letter, item in found.items()}
    usable = {letter: size for letter, size in sizes.items() if size is not None}
    return usable if len(usable) == len(letters) else None


def calibrated(image: Image, letters: str) -> Image:
    """Given a letter for each axis, turn steps into calibration, and warn of what is unusable."""
    calibration: dict[str, Calibration] = {}
    lost: dict[str, str] = {}  # the letters, by what is wrong with them
    for key, step in image.steps.items():
        if (letter := _letter_of(image, key, letters)) is None:
            continue
        unit = unit_name(step.unit) or (str(step.unit or "") if image.has_ome_units else "") or None
        start: float | None = step.start
        if step.start and step.start_unit is not None:
            start = converted(step.start, unit_name(step.start_unit) or step.start_unit, unit)
        if start is not None and not math.isfinite(start):
            start = None
        if step.is_known:
            calibration[letter] = Calibration(step.length, start or 0.0, unit)
        if letter in letters and (loss := _loss(step, unit, start)):
            lost[loss] = lost.get(loss, "") + letter
    texts = (loss.replace("{}", ", ".join(along), 1) for loss, along in lost.items())
    return replace(image, calibration=calibration).warning(*texts)


def with_spacing(image: Image, spacing: dict[str, float] | None) -> Image:
    """A given voxel size is in the file's unit along x, or in micrometres if it has none."""
    if spacing is None:
        return image
    old = {letter: image.calibration.get(letter, Calibration()) for letter in spacing}
    unit = old["x"].unit or "micrometer"

    def rescaled(part: Image) -> Image:
        calibration = dict(part.calibration)
        for letter, (scale, origin, old_unit) in old.items():
            own, factor = calibration.get(letter, Calibration()), spacing[letter] / scale
            start = converted(origin, old_unit, unit) or origin
            calibration[letter] = Calibration(
                own.scale / scale * spacing[letter],
                start + (own.translation - origin) * factor,
                unit,
            )
        return replace(part, calibration=calibration)

    return with_labels(rescaled(image), rescaled)


def with_labels(image: Image, change: Callable[[Image], Image]) -> Image:
    """An image with each level of each label changed."""
    labels = {
        name: replace(label, levels=tuple(map(change, label.levels)))
        for name, label in image.labels.items()
    }
    return replace(image, labels=labels) if labels else image


def _letter_of(image: Image, key: object, letters: str) -> str | None:
    """What a file says of an axis that the user renames no longer holds, unless by its number."""
    names, meaning = list(image.names or ()), meaning_of(key)
    meanings = [meaning_of(name) for name in names]
    if isinstance(key, int):
        letter = letters[key]
    elif meaning in LETTERS:
        is_renamed = meaning in meanings and letters[meanings.index(meaning)] != meaning
        letter = "" if is_renamed else meaning
    else:
        letter = letters[names.index(key)] if key in names and key != UNNAMED else ""
    return None if not letter or (letter == "c" and letters.count("c") > 1) else letter


def _loss(step: AxisStep, unit: str | None, start: float | None) -> str | None:
    if not step.is_known and str(step.size).startswith("-") and step.size != 0:
        return "the step along {} is negative, and is dropped. --spacing gives one"
    if not step.is_known:
        return "the position along {} is dropped, as the step is unknown" if step.start else None
    if unit is None and step.has_unit:
        return f"along {{}}, the unit {step.unit!r:.40} is not known, and is dropped"
    lost = f"the position along {{}} is dropped, as it is in {step.start_unit or 'no unit'!r:.40}"
    return lost if start is None else None
