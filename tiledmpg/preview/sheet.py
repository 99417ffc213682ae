"""A picture that is laid out in whole pixels, so that no resampling adds patterns of its own."""

import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import PIL.Image
from matplotlib import colormaps, patheffects
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array
from tiledmpg.io.image.calibration import unit_symbol
from tiledmpg.io.image.image import Calibration
from tiledmpg.io.storage.faults import DamagedError, decoding
from tiledmpg.io.storage.location import Location

SOFTWARE = "tiledmpg"
MARGIN, GAP, LINE = 14, 6, 20

_DPI = 100
_MISSING_COLOUR = "#7a5c00"
_LONGEST_NAME = 60
_SMALLEST_PANEL_WITH_A_BAR = 56


@dataclass(frozen=True)
class Panel:
    """Values, the limits of their colour scale, and how many pixels each takes down and across."""

    values: Array
    limits: tuple[float, float]
    zoom: tuple[int, int]
    colours: str = "gray"

    @property
    def size(self) -> tuple[int, int]:
        """Height and width in the picture."""
        return self.values.shape[0] * self.zoom[0], self.values.shape[1] * self.zoom[1]


class Sheet:
    """Positions are in pixels from the top left."""

    def __init__(self, height: int, width: int) -> None:
        self._height, self._width = height, width
        self._figure = Figure((width / _DPI, height / _DPI), _DPI, facecolor="white")

    def text(self, top: float, left: float, text: str, **style: Any) -> None:
        """Write one line. It is never read as mathematics or markup."""
        plain = "".join(char if char.isprintable() else " " for char in text)
        style = {"size": 9, "va": "top", **style}
        x, y = left / self._width, 1 - top / self._height
        self._figure.text(x, y, plain, parse_math=False, usetex=False, **style)

    def axes(self, top: int, left: int, height: int, width: int) -> Any:
        across, down = self._width, self._height
        place = left / across, 1 - (top + height) / down, width / across, height / down
        return self._figure.add_axes(place)

    def row(self, top: int, panels: Sequence[Panel], pitch: int, pixel: Calibration | None) -> None:
        """Draw panels side by side, with a scale bar on the first."""
        for column, panel in enumerate(panels):
            axes = self.axes(top, MARGIN + column * pitch, *panel.size)
            colours = colormaps[panel.colours].with_extremes(bad=_MISSING_COLOUR)
            norm = Normalize(*panel.limits)
            axes.imshow(panel.values, colours, norm, interpolation="nearest", aspect="auto")
            axes.set_axis_off()
            if column == 0 and pixel is not None:
                _draw_scale_bar(axes, panel, pixel)

    def save(self, location: Location) -> None:
        """Write the PNG, whole or not at all."""
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self._figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": SOFTWARE})
        try:
            location.write(file.getvalue(), location.parent)
        except OSError as error:
            raise InputError(f"Cannot write {location}: {error}. Choose another path.") from error


def shortened(name: object) -> str:
    """A name from metadata, cut to fit."""
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}..."


def row_height(panels: Sequence[Panel]) -> int:
    """What a row takes, with the room under it."""
    return panels[0].size[0] + GAP + LINE * _is_too_small_for_a_bar(panels[0])


def _is_too_small_for_a_bar(panel: Panel) -> bool:
    return min(panel.size) < _SMALLEST_PANEL_WITH_A_BAR


def _draw_scale_bar(axes: Any, panel: Panel, pixel: Calibration) -> None:
    """White on the panel, or black under one that it would hide."""
    symbol, (height, width) = unit_symbol(pixel.unit), panel.size
    extent = panel.values.shape[1] * (pixel.scale if symbol else 1.0)
    decade = 10 ** math.floor(math.log10(extent / 3))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= extent / 3 * 1.001)
    is_under = _is_too_small_for_a_bar(panel)
    colour, outline = ("black", "white") if is_under else ("white", "black")
    left, right, level = 0.04, 0.04 + length / extent, (-12 if is_under else 9) / height

    def style(stroke: float) -> dict[str, Any]:
        effects = [patheffects.withStroke(linewidth=stroke, foreground=outline)]
        return {"transform": axes.transAxes, "color": colour, "path_effects": effects}

    line = {"lw": 2.5, "solid_capstyle": "butt", "scalex": False, "scaley": False, "clip_on": False}
    axes.plot([left, right], [level, level], **line, **style(4))
    place = (right + 6 / width, level - 4 / height) if is_under else (left, level + 7 / height)
    axes.text(*place, f"{length:g} {symbol or 'px'}", size=8, **style(2))


def maker_of(picture: Location) -> str | None:
    """The program that a PNG names as its maker; None if the file is no PNG."""
    try:
        with picture.open() as file, decoding(), PIL.Image.open(file, formats=["PNG"]) as image:
            return str(image.info.get("Software", ""))
    except (DamagedError, IsADirectoryError):
        return None
