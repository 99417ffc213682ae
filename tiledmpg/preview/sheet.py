"""A picture that is laid out in whole pixels, so that no resampling adds patterns of its own."""

import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.figure import Figure

from tiledmpg.aliases import Array
from tiledmpg.formats.image import Calibration
from tiledmpg.formats.location import Location
from tiledmpg.formats.units import unit_symbol

SOFTWARE = "tiledmpg"
MARGIN, GAP, LINE = 14, 6, 20

_DPI = 100
_MISSING_COLOUR = "#7a5c00"
_LONGEST_NAME = 60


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
        self._figure.text(
            left / self._width,
            1 - top / self._height,
            plain,
            parse_math=False,
            usetex=False,
            **style,
        )

    def axes(self, top: int, left: int, height: int, width: int) -> Any:
        """Room for a plot."""
        across, down = self._width, self._height
        return self._figure.add_axes(
            (left / across, 1 - (top + height) / down, width / across, height / down)
        )

    def row(self, top: int, panels: Sequence[Panel], pitch: int, pixel: Calibration | None) -> None:
        """Draw panels side by side, with a scale bar on the first."""
        for column, panel in enumerate(panels):
            axes = self.axes(top, MARGIN + column * pitch, *panel.size)
            colours = colormaps[panel.colours].with_extremes(bad=_MISSING_COLOUR)
            low, high = panel.limits
            axes.imshow(
                panel.values, colours, vmin=low, vmax=high, interpolation="nearest", aspect="auto"
            )
            axes.set_axis_off()
            if column == 0 and pixel is not None:
                _draw_scale_bar(axes, panel, pixel)

    def save(self, location: Location) -> None:
        """Write the PNG, whole or not at all."""
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self._figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": SOFTWARE})
        location.write(file.getvalue(), location.parent)


def shortened(name: object) -> str:
    """A name from metadata, cut to fit."""
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}..."


def shared_contrast(noisy: Array, denoised: Array) -> tuple[float, float]:
    """Limits that clip little of the result and leave the input's noise visible."""
    noisy, denoised = (image[np.isfinite(image)] for image in (noisy, denoised))
    if not noisy.size:
        return 0.0, 1.0
    low, high = float(np.quantile(noisy, 0.01)), float(np.quantile(denoised, 0.998))
    return (low, high) if high > low else (low - 1, low + 1)


def _draw_scale_bar(axes: Any, panel: Panel, pixel: Calibration) -> None:
    symbol = unit_symbol(pixel.unit)
    scale, columns = pixel.scale if symbol else 1.0, panel.values.shape[1]
    decade = 10 ** math.floor(math.log10(columns * scale / 3))
    length = max(
        step * decade for step in (1, 2, 5) if step * decade <= columns * scale / 3 * 1.001
    )
    outline = [patheffects.withStroke(linewidth=4, foreground="black")]
    style = {"transform": axes.transAxes, "color": "white", "path_effects": outline}
    bottom = 9 / panel.size[0]
    axes.plot(
        [0.04, 0.04 + length / scale / columns],
        [bottom] * 2,
        lw=2.5,
        solid_capstyle="butt",
        scalex=False,
        scaley=False,
        **style,
    )
    style["path_effects"] = [patheffects.withStroke(linewidth=2, foreground="black")]
    axes.text(0.04, 1.7 * bottom, f"{length:g} {symbol or 'px'}", size=8, **style)
