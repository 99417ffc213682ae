"""The one place where axes and units are decided: from the user, the file, or else a guess."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from tiledmpg.boxes import Shape
from tiledmpg.errors import InputError
from tiledmpg.image.axes import LETTERS, letters_of
from tiledmpg.image.image import ACROSS_FILES, UNNAMED, Calibration, Image
from tiledmpg.image.units import converted, unit_name

_log = logging.getLogger(__name__)


def interpret(image: Image, given: str | None = None) -> Image:
    """Give a reader's image and its labels their axes and calibration.

    What the file says of an axis that the user renames no longer holds.
    """
    own = _file_letters(image.names)
    letters = _checked(own if given is None else given, image.pixels.shape)
    renamed = dict(zip(own or letters, letters, strict=False))

    def decided(part: Image, named: str | None) -> Image:
        calibration = _calibration(part, letters, renamed)
        is_read = named and not {UNNAMED, ACROSS_FILES}.intersection(map(str, part.names or ()))
        return replace(
            part,
            letters=_checked(named, part.pixels.shape),
            calibration=calibration,
            axes_origin="given" if named and given else "read" if is_read else "guessed",
            unit_origin="read" if calibration.get("x", Calibration()).unit else "guessed",
        )

    def label(level: Image) -> Image:
        named = _file_letters(level.names)
        return decided(level, named and "".join(renamed.get(a, a) for a in named))

    result = decided(image, letters if own or given else None)
    _log.debug("Axes %s (%s); unit %s.", letters, result.axes_origin, result.unit_origin)
    return replace(_with_labels(result, label), is_rgb=image.is_rgb and renamed.get("c") == "c")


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

    return _with_labels(rescaled(image), rescaled)


def _file_letters(names: Sequence[object] | None) -> str | None:
    """An axis of unknown meaning is most likely depth. Files are that too, or else time."""
    if names is None:
        return None
    if not names or names[0] != ACROSS_FILES:
        return letters_of("z" if name == UNNAMED else name for name in names)
    within = _file_letters(names[1:])
    return within and (letters_of(f"z{within}") or letters_of(f"t{within}"))


def _checked(letters: str | None, shape: Shape) -> str:
    """Check the letters, or guess them for two or three axes."""
    if not 2 <= len(shape) <= len(LETTERS) or 0 in shape:
        raise InputError(f"The image has shape {shape}. It needs 2 to 5 axes, none of them empty.")
    if letters is None:
        if len(shape) > 3:
            example = LETTERS[-len(shape) :]
            raise InputError(
                f"The axes of shape {shape} are unknown. Name them, as in --axes {example}."
            )
        return "yx" if len(shape) == 2 else "yxc" if shape[-1] in (3, 4) else "zyx"
    chosen = letters.lower() if isinstance(letters, str) else ""
    if letters_of(chosen) != chosen or not {"y", "x"} <= set(chosen):
        raise InputError(
            f"axes must be different letters from tczyx, with y and x, not {letters!r}."
        )
    if len(chosen) != len(shape):
        raise InputError(f"axes {letters!r} names {len(chosen)} axes, but the shape is {shape}.")
    return chosen


def _calibration(image: Image, letters: str, renamed: Mapping[str, str]) -> dict[str, Calibration]:
    """A step that is given by position holds whatever its axis is called."""
    if all(isinstance(key, int) for key in image.steps):
        steps = {letters[position]: step for position, step in image.steps.items()}
    else:
        named = zip(letters_of(image.steps) or "", image.steps.values(), strict=False)
        steps = {letter: step for letter, step in named if renamed.get(letter, letter) == letter}
    if image.names and image.names[0] == ACROSS_FILES and (own := _file_letters(image.names)):
        steps.pop(own[0], None)  # one file's header cannot know the distance to the next
    calibration = {}
    for letter, step in steps.items():
        unit = unit_name(step.unit) or (step.unit if image.has_ome_units else None)
        start = step.start
        if step.start_unit is not None:
            start = converted(start, unit_name(step.start_unit), unit) or 0.0
        if step.is_known:
            calibration[letter] = Calibration(float(step.size), start, unit)
    return calibration


def _with_labels(image: Image, change: Callable[[Image], Image]) -> Image:
    labels = {
        name: replace(label, levels=tuple(map(change, label.levels)))
        for name, label in image.labels.items()
    }
    return replace(image, labels=labels)
