"""The one place where units are decided: from a file's steps, or the user's spacing."""

import math
from collections.abc import Callable
from dataclasses import replace

from tiledmpg.image.axes import LETTERS
from tiledmpg.image.image import Calibration, Image, Step
from tiledmpg.image.names import UNNAMED, meaning_of
from tiledmpg.image.units import converted, unit_name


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
    """With each level of each label changed."""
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


def _loss(step: Step, unit: str | None, start: float | None) -> str | None:
    if not step.is_known and str(step.size).startswith("-") and step.size != 0:
        return "the step along {} is negative, and is dropped. --spacing gives one"
    if not step.is_known:
        return "the position along {} is dropped, as the step is unknown" if step.start else None
    if unit is None and step.has_unit:
        return f"along {{}}, the unit {step.unit!r:.40} is not known, and is dropped"
    if start is None:
        return (
            f"the position along {{}} is dropped, as it is in {step.start_unit or 'no unit'!r:.40}"
        )
    return None
