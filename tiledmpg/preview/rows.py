"""Cut a comparison into rows of panels: a plane, and for a volume a side view."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledmpg.core.arrays import Array, corner_of, describe
from tiledmpg.io.image.image import Calibration, Image
from tiledmpg.method.noise.missing import measured_values
from tiledmpg.method.noise.model import NoiseModel, is_silent
from tiledmpg.method.recipe import Recipe
from tiledmpg.preview.crops import Comparison, brightest_spot
from tiledmpg.preview.sheet import Panel
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.setups import coupling_of

PANEL_SIDE = 256
RESIDUAL_SD = 3.0

_FEWEST_PLANES_FOR_XZ = 4
_TALLEST_PANEL = 512
_NARROWEST_RANGE_IN_SD = 10


@dataclass(frozen=True)
class Row:
    """The noisy panel, then a result and its residual for each strength. `pixel` is a column's."""

    caption: str
    panels: list[Panel]
    pixel: Calibration


def cut_rows(comparison: Comparison, recipe: Recipe, image: Image, options: Options) -> list[Row]:
    """Both views pass through the brightest object, on one contrast."""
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
    where = f"{path} {describe(tuple(parts.values()), ''.join(parts))}".lstrip()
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
    residual: Array = (noisy - result) / np.sqrt(variance)
    return residual
