"""Draw the preview: for each channel its crops, and its noise model beside them."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledmpg.method.noise.fit import NoiseFit
from tiledmpg.method.noise.model import model_text
from tiledmpg.preview.rows import PANEL_SIDE, RESIDUAL_SD, Row
from tiledmpg.preview.sheet import GAP, LINE, MARGIN, Sheet, row_height

_PLOT_HEIGHT, _PLOT_WIDTH, _PLOT_MARGIN = 190, 250, 78
_LETTERS_IN_A_LINE, _LETTERS_OVER_THE_PLOT = 180, 40
_KEY = (
    f"A residual is noisy minus denoised, from blue to red over ±{RESIDUAL_SD:g} sd of the noise."
)


@dataclass(frozen=True)
class ChannelView:
    """All that is shown of one channel."""

    title: str
    warnings: Sequence[str]
    notes: Sequence[str]
    fit: NoiseFit
    rows: list[Row]

    @property
    def lines(self) -> list[tuple[str, str]]:
        """The warnings and the notes, wrapped to the narrowest sheet, each with its colour."""
        texts = [(f"Warning: {warning}.", "firebrick") for warning in self.warnings]
        texts += [(f"Note: {note}.", "black") for note in self.notes]
        return [
            (line, colour)
            for text, colour in texts
            for line in textwrap.wrap(text, _LETTERS_IN_A_LINE)
        ]

    @property
    def height(self) -> int:
        """In pixels of the sheet."""
        body = sum(LINE + row_height(row.panels) for row in self.rows)
        return (2 + len(self.lines)) * LINE + max(body, _PLOT_HEIGHT + 4 * LINE) + 2 * GAP


def draw_preview(
    title: str, summary: str, channels: Sequence[ChannelView], variants: Sequence[str]
) -> Sheet:
    """`variants` names each result's column."""
    widths = [row.panels[0].size[1] for view in channels for row in view.rows]
    pitch = max(PANEL_SIDE, *widths) + GAP
    columns = ["noisy", *(name for variant in variants for name in (variant, "residual"))]
    top = MARGIN + 3 * LINE + GAP
    width = 2 * MARGIN + len(columns) * pitch + _PLOT_MARGIN + _PLOT_WIDTH
    sheet = Sheet(top + sum(view.height for view in channels), width)
    sheet.text(MARGIN, MARGIN, title, size=10, weight="bold")
    sheet.text(MARGIN + LINE, MARGIN, summary, size=10)
    sheet.text(MARGIN + 2 * LINE, MARGIN, _KEY, size=8, color="dimgray")
    for view in channels:
        _draw_channel(sheet, top, view, columns, pitch)
        top += view.height
    return sheet


def _draw_channel(
    sheet: Sheet, top: int, view: ChannelView, columns: Sequence[str], pitch: int
) -> None:
    sheet.text(top, MARGIN, view.title, size=10, weight="bold")
    for line, colour in view.lines:
        top += LINE
        sheet.text(top, MARGIN, line, color=colour, size=8)
    top += LINE
    for number, name in enumerate(columns):
        sheet.text(top, MARGIN + number * pitch, name)
    _plot_noise(sheet, top, MARGIN + len(columns) * pitch + _PLOT_MARGIN, view.fit)
    for row in view.rows:
        sheet.text(top + LINE + 4, MARGIN, row.caption, size=8, color="dimgray")
        sheet.row(top + 2 * LINE, row.panels, pitch, row.pixel)
        top += LINE + row_height(row.panels)


def _plot_noise(sheet: Sheet, top: int, left: int, fit: NoiseFit) -> None:
    model, points = fit.model, fit.points
    # Spaces that cannot break keep each value with its name.
    values = model_text(model).replace(" ", "\xa0").replace(",\xa0", ", ")
    for number, line in enumerate(textwrap.wrap(values, _LETTERS_OVER_THE_PLOT)):
        sheet.text(top + number * 14, left, line, size=8)
    top += 3 * LINE
    if not points.level.size:
        sheet.text(top, left, "No noise could be measured.", color="dimgray")
        return
    plot = sheet.axes(top, left, _PLOT_HEIGHT, _PLOT_WIDTH)
    levels = np.linspace(points.level.min(), points.level.max(), 100)
    plot.plot(levels, model.variance(levels), color="tab:orange", label="model")
    plot.plot(points.level, points.variance, "o", color="tab:blue", markersize=3, label="measured")
    plot.set_ylim(0, 1.1 * plot.get_ylim()[1])
    plot.set_xlabel("mean", size=8, labelpad=1)
    plot.set_ylabel("variance", size=8)
    plot.tick_params(labelsize=7)
    plot.locator_params(nbins=5)
    plot.legend(fontsize=8, frameon=False)
