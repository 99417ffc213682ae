"""Draw the preview: each channel's crops as rows of panels, and its noise model beside them."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledmpg.core.boxes import corner_of, region_text
from tiledmpg.core.values import Array
from tiledmpg.io.image.image import Calibration, Image
from tiledmpg.method.noise.fit import NoiseFit
from tiledmpg.method.noise.missing import measured_values
from tiledmpg.method.noise.model import NoiseModel, is_silent, model_text
from tiledmpg.method.recipe import Recipe
from tiledmpg.preview.crops import Comparison, brightest_spot
from tiledmpg.preview.sheet import GAP, LINE, MARGIN, Panel, Sheet, row_height
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.setups import coupling_of

PANEL_SIDE = 256
RESIDUAL_SD = 3.0

_FEWEST_PLANES_FOR_XZ = 4
_TALLEST_PANEL = 512
_NARROWEST_RANGE_IN_SD = 10
_PLOT_HEIGHT, _PLOT_WIDTH, _PLOT_MARGIN = 190, 250, 78
_LETTERS_IN_A_LINE, _LETTERS_OVER_THE_PLOT = 180, 40
_KEY = (
    f"A residual is noisy minus denoised, from blue to red over ±{RESIDUAL_SD:g} sd of the noise."
)


@dataclass(frozen=True)
class Row:
    """The noisy panel, then a result and its residual for each strength. `pixel` is a column's."""

    caption: str
    panels: list[Panel]
    pixel: Calibration


def cut_rows(comparison: Comparison, recipe: Recipe, image: Image, options: Options) -> list[Row]:
    """A comparison's rows. Both views pass through the brightest object, on one contrast."""
    axes, (path, box), model = image.axes, comparison.place, recipe.noise
    noisy = measured_values(comparison.noisy, recipe.padding)
    start = axes.to_volume(corner_of(box), 0)
    ratios = recipe.local.by_pixel(noisy, model, start) if recipe.local else np.ones(noisy.shape)
    z, y, _ = brightest_spot(noisy)
    low, high = _shared_contrast(noisy[z], comparison.results[0][z], model)
    zoom = max(PANEL_SIDE // max(noisy.shape[1:]), 1)
    coupling = coupling_of(image, options)
    deep, down, across = list(axes.volume_order)

    def row(caption: str, axis: int, through: int, cut: Any) -> Row:
        """`axis` of the volume runs down the panels, and is stretched by its spacing."""
        aspect = coupling[2] / coupling[axis] if coupling[axis] and coupling[2] else 1
        tall = int(np.clip(round(zoom * aspect), 1, _TALLEST_PANEL // _FEWEST_PLANES_FOR_XZ))
        count = _TALLEST_PANEL // tall
        first = max(min(through - count // 2, noisy.shape[axis] - count), 0)
        given, ratio, *shown = (
            volume[cut][first : first + count] for volume in (noisy, ratios, *comparison.results)
        )
        panels = [Panel(given, (low, high), (tall, zoom))]
        for result in (np.where(np.isnan(given), np.nan, values) for values in shown):
            residual = _residual(given, result, model) / np.sqrt(ratio)
            panels.append(Panel(result, (low, high), (tall, zoom)))
            panels.append(Panel(residual, (-RESIDUAL_SD, RESIDUAL_SD), (tall, zoom), "RdBu_r"))
        note = "; ochre is padding or missing" if np.isnan(given).any() else ""
        return Row(caption + note, panels, image.calibration.get(across, Calibration()))

    parts = {letter: part for letter, part in zip(axes.letters, box, strict=True) if letter != "c"}
    where = f"{path} {region_text(tuple(parts.values()), ''.join(parts))}".lstrip()
    plane = f", at {deep}={start[0] + z}" if len(noisy) > 1 else ""
    digits = ".0f" if 20 < high - low < 1e6 else ".5g"
    rows = [row(f"{where}{plane}; black is {low:{digits}}, white {high:{digits}}", 1, y, np.s_[z])]
    if len(noisy) >= _FEWEST_PLANES_FOR_XZ:
        rows.append(row(f"{across}{deep} view at {down}={start[1] + y}", 0, z, np.s_[:, y]))
    return rows


def _shared_contrast(noisy: Array, denoised: Array, model: NoiseModel) -> tuple[float, float]:
    """Limits that clip little of the result, within the range of the data itself."""
    present = np.isfinite(noisy)
    noisy, denoised = noisy[present], denoised[present].astype(np.float64)
    if not noisy.size:
        return 0.0, 1.0
    low, high = float(np.quantile(noisy, 0.01)), float(np.quantile(denoised, 0.998))
    sd = model.variance(float(np.quantile(denoised, 0.1))) ** 0.5
    # Mere background stays dark, as far as the data reach.
    high = max(high, min(low + _NARROWEST_RANGE_IN_SD * sd, float(np.quantile(noisy, 0.998))))
    return (low, high) if high > low else (low - 1, low + 1)


def _residual(noisy: Array, result: Array, model: NoiseModel) -> Array:
    # A tenth of a photon at the least, or the dark would be all outliers.
    variance = 1.0 if is_silent(model) else np.maximum(model.variance(result), 0.1 * model.gain**2)
    return np.asarray((noisy - result) / np.sqrt(variance))


@dataclass(frozen=True)
class ChannelView:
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
        wrapped = ((textwrap.wrap(text, _LETTERS_IN_A_LINE), colour) for text, colour in texts)
        return [(line, colour) for lines, colour in wrapped for line in lines]

    @property
    def height(self) -> int:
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
