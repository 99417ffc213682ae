"""Put the user's axes and voxel size in place of a file's, for the image and its labels alike."""

from collections.abc import Callable
from dataclasses import replace

from tiledmpg.axes import Axes
from tiledmpg.formats.image import Calibration, Image
from tiledmpg.formats.units import converted


def with_axes(image: Image, letters: str | None) -> Image:
    """Name the axes. What the file says of an axis that the user renames no longer holds."""
    new = Axes.parse(image.axes if letters is None else letters, image.pixels.shape).letters
    names = dict(zip(image.axes or new, new, strict=False))

    def renamed(part: Image) -> Image:
        kept = {
            letter: value
            for letter, value in part.calibration.items()
            if names.get(letter, letter) == letter
        }
        return replace(
            part, axes=part.axes and "".join(names.get(a, a) for a in part.axes), calibration=kept
        )

    is_rgb = image.is_rgb and names.get("c") == "c"
    return replace(_with_labels(renamed(image), renamed), axes=new, is_rgb=is_rgb)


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


def _with_labels(image: Image, change: Callable[[Image], Image]) -> Image:
    labels = {
        name: replace(label, levels=tuple(map(change, label.levels)))
        for name, label in image.labels.items()
    }
    return replace(image, labels=labels)
