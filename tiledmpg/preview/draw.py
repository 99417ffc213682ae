"""Draw the preview: for each channel its crops, and its noise model beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledmpg.aliases import Array
from tiledmpg.axes import Axes
from tiledmpg.boxes import describe
from tiledmpg.formats.image import Calibration
from tiledmpg.noise.fit import NoiseFit
from tiledmpg.noise.missing import Padding, measured_values
from tiledmpg.noise.model import NoiseModel, is_silent
from tiledmpg.preview.crops import Comparison
from tiledmpg.preview.sheet import GAP, LINE, MARGIN, Panel, Sheet, shared_contrast

_PANEL = 256
_PLOT_HEIGHT, _PLOT_WIDTH, _PLOT_MARGIN = 190, 250, 78
_RESIDUAL_SD = 3.0
_FEWEST_PLANES_FOR_XZ = 4


@dataclass(frozen=True)
class ChannelView:
    """All that is shown of one channel."""

    title: str
    fit: NoiseFit
    padding: Padding
    comparisons: list[Comparison]


@dataclass(frozen=True)
class _Row:
    caption: str
    panels: list[Panel]

    @property
    def height(self) -> int:
        return LINE + self.panels[0].size[0] + GAP


def draw_preview(
    heading: Sequence[str],
    channels: Sequence[ChannelView],
    strengths: Sequence[float],
    axes: Axes,
    pixel: Calibration,
    aspect: float,
) -> Sheet:
    """`aspect` is the spacing of planes over that of columns."""
    rows = [
        [row for c in view.comparisons for row in _rows(c, view, axes, aspect)] for view in channels
    ]
    pitch = max(_PANEL, *(row.panels[0].size[1] for found in rows for row in found)) + GAP
    titles = ["noisy"]
    for strength in strengths:
        titles += [
            f"denoised, strength {strength:g}",
            f"residual, ±{_RESIDUAL_SD:g} sd of the noise",
        ]
    heights = [
        (2 + len(view.fit.warnings)) * LINE
        + max(sum(row.height for row in found), _PLOT_HEIGHT + 3 * LINE)
        + 2 * GAP
        for view, found in zip(channels, rows, strict=True)
    ]
    plot_left = MARGIN + len(titles) * pitch + _PLOT_MARGIN
    top = MARGIN + len(heading) * LINE + 2 * GAP
    sheet = Sheet(top + sum(heights), plot_left + _PLOT_WIDTH + MARGIN)
    for number, line in enumerate(heading):
        sheet.text(
            MARGIN + number * LINE, MARGIN, line, size=10, weight="normal" if number else "bold"
        )
    for view, found, height in zip(channels, rows, heights, strict=True):
        sheet.text(top, MARGIN, view.title, size=10, weight="bold")
        for number, warning in enumerate(view.fit.warnings, 1):
            sheet.text(
                top + number * LINE, MARGIN, f"Warning: {warning}.", color="firebrick", size=8
            )
        at = top + (1 + len(view.fit.warnings)) * LINE
        for column, title in enumerate(titles):
            sheet.text(at, MARGIN + column * pitch, title)
        _plot_noise(sheet, at, plot_left, view.fit)
        for row in found:
            sheet.text(at + LINE + 4, MARGIN, row.caption, size=8, color="dimgray")
            sheet.row(at + 2 * LINE, row.panels, pitch, pixel)
            at += row.height
        top += height
    return sheet


def _rows(comparison: Comparison, view: ChannelView, axes: Axes, aspect: float) -> list[_Row]:
    noisy = measured_values(comparison.noisy, view.padding)
    results = [np.where(np.isnan(noisy), np.nan, result) for result in comparison.results]
    planes, height, width = noisy.shape
    zoom = max(_PANEL // max(height, width), 1)
    # Through the brightest structure, so that both views show the same object.
    lit = np.nan_to_num(results[0], nan=-np.inf)
    z, y, _ = np.unravel_index(lit.argmax(), lit.shape)
    start = axes.to_volume([part.start for part in comparison.box], 0)
    deep, down, across = list(axes.volume_order)
    where = describe(comparison.box, axes.letters)
    cuts: list[tuple[str, Any, int]] = [
        (f"{where}, at {deep}={start[0] + z}" if planes > 1 else where, np.s_[z], zoom)
    ]
    if planes >= _FEWEST_PLANES_FOR_XZ:
        tall = int(np.clip(round(zoom * aspect), 1, 4 * _PANEL // planes))
        cuts.append((f"{across}{deep} view at {down}={start[1] + y}", np.s_[:, y], tall))
    note = "; ochre is padding or missing" if np.isnan(noisy).any() else ""
    limits = shared_contrast(noisy[z], results[0][z])
    rows = []
    for caption, cut, tall in cuts:
        panels = [Panel(noisy[cut], limits, (tall, zoom))]
        for result in results:
            residual = _residual(noisy[cut], result[cut], view.fit.model)
            panels.append(Panel(result[cut], limits, (tall, zoom)))
            panels.append(Panel(residual, (-_RESIDUAL_SD, _RESIDUAL_SD), (tall, zoom), "RdBu_r"))
        rows.append(_Row(caption + note, panels))
    return rows


def _residual(noisy: Array, result: Array, model: NoiseModel) -> Array:
    # A tenth of a photon at the least, or the dark would be all outliers.
    variance = 1.0 if is_silent(model) else np.maximum(model.variance(result), 0.1 * model.gain**2)
    residual: Array = (noisy - result) / np.sqrt(variance)
    return residual


def _plot_noise(sheet: Sheet, top: int, left: int, fit: NoiseFit) -> None:
    model, points = fit.model, fit.points
    sheet.text(
        top,
        left,
        f"gain {model.gain:.3g}, offset {model.offset:.4g}, read noise {model.read_noise:.3g}",
        size=8,
    )
    if not points.level.size:
        sheet.text(top + 2 * LINE, left, "No noise could be measured.", color="dimgray")
        return
    plot = sheet.axes(top + 2 * LINE, left, _PLOT_HEIGHT, _PLOT_WIDTH)
    levels = np.linspace(points.level.min(), points.level.max(), 100)
    plot.plot(levels, model.variance(levels), color="tab:orange", label="model")
    plot.plot(points.level, points.variance, "o", color="tab:blue", markersize=3, label="measured")
    plot.set_ylim(0, 1.1 * plot.get_ylim()[1])
    plot.set_xlabel("mean", size=8, labelpad=1)
    plot.set_ylabel("variance", size=8)
    plot.tick_params(labelsize=7)
    plot.locator_params(nbins=5)
    plot.legend(fontsize=8, frameon=False)
