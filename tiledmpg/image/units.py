"""Units of length and time, under the names that OME-Zarr gives them."""

from collections.abc import Mapping

from tiledmpg.image.image import Calibration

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
    return (
        length * _LENGTHS[unit][1] / _LENGTHS[wanted][1]
        if unit in _LENGTHS and wanted in _LENGTHS
        else None
    )


def voxel_size(calibration: Mapping[str, Calibration], letters: str) -> dict[str, float] | None:
    """The sizes along some spatial axes in one unit; None unless they can be compared."""
    found = {letter: calibration[letter] for letter in letters if letter in calibration}
    unit = next((item.unit for item in found.values()), None)
    sizes = {letter: converted(item.scale, item.unit, unit) for letter, item in found.items()}
    usable = {letter: size for letter, size in sizes.items() if size is not None}
    return usable if len(usable) == len(letters) else None
