"""`tiledmpg demo`: make a light-sheet-like volume, run the main job on it, and draw the result."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from tiledmpg.api import denoise_file
from tiledmpg.core.errors import InputError
from tiledmpg.core.values import Array
from tiledmpg.io.image.image import Calibration
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location
from tiledmpg.io.zarr.array import read_node
from tiledmpg.preview.sheet import GAP, LINE, MARGIN, SOFTWARE, Panel, Sheet, maker_of
from tiledmpg.run.job.output.replacing import set_aside
from tiledmpg.run.job.report import Report
from tiledmpg.synthetic import SCMOS, photograph, psnr, specimen

_log = logging.getLogger(__name__)

_SHAPE = (64, 256, 320)
_PEAK_PHOTONS = 20
_PIXEL = Calibration(0.4, unit="micrometer")
_MARK = {"made_by": "tiledmpg demo"}


@dataclass(frozen=True)
class DemoResult:
    """The job's report, its quality against the truth in dB, and where the picture is."""

    report: Report
    psnr_before: float
    psnr_after: float
    picture: Location


def run_demo(folder: str) -> DemoResult:
    """Write `noisy.zarr`, `denoised.zarr` and `before-after.png` into a folder."""
    root = locate(folder)
    source, target, picture = root / "noisy.zarr", root / "denoised.zarr", root / "before-after.png"
    earlier = read_node(source)
    is_ours = earlier is not None and earlier.attributes == _MARK
    is_in_the_way = not is_ours and any(place.exists() for place in (source, target, picture))
    if is_in_the_way or (root.exists() and not root.is_folder()):
        raise InputError(f"{root} holds files that the demo would replace. Give it another folder.")

    _log.info("Making a noisy volume in %s", source)
    # A light sheet dims as it crosses the specimen.
    fading = np.linspace(1, 0.6, _SHAPE[2], dtype=np.float32)
    photons = specimen(_SHAPE, _PEAK_PHOTONS, background=0.05) * fading
    noisy, truth = photograph(photons), SCMOS.offset + SCMOS.gain * photons
    # Not made anew, which would delete whatever was put in its folder.
    form: Any = {"shape": _SHAPE, "dtype": noisy.dtype, "chunks": (32, 128, 128)}
    form |= {"dimension_names": tuple("zyx"), "attributes": dict(_MARK)}
    zarr.open_array(source.path, mode="a", **form)[...] = noisy
    # An array that was already there may lack those names.
    report = denoise_file(source.path, target.path, axes="zyx", overwrite=True)
    denoised = np.asarray(zarr.open_array(target.path, mode="r")[...])

    before, after = (psnr(image, truth, SCMOS.gain * _PEAK_PHOTONS) for image in (noisy, denoised))
    titles = [f"noisy, {before:.1f} dB", f"denoised, {after:.1f} dB", "truth"]
    if picture.exists() and maker_of(picture) != SOFTWARE:
        set_aside(picture)
    _draw([noisy, denoised, truth], titles).save(picture)
    return DemoResult(report, before, after, picture)


def _draw(volumes: list[Array], titles: list[str]) -> Sheet:
    cuts: list[Any] = [np.s_[_SHAPE[0] // 2, 32:208, :176], np.s_[:, _SHAPE[1] // 2, :176]]
    limits = (SCMOS.offset - SCMOS.read_noise, float(volumes[-1].max()) - 2 * SCMOS.read_noise)
    rows = [[Panel(volume[cut], limits, (2, 2)) for volume in volumes] for cut in cuts]
    pitch = rows[0][0].size[1] + GAP
    height = 2 * MARGIN + LINE + sum(row[0].size[0] + GAP for row in rows)
    sheet = Sheet(height, 2 * MARGIN + 3 * pitch - GAP)
    for column, title in enumerate(titles):
        sheet.text(MARGIN, MARGIN + column * pitch, title, size=11)
    sheet.row(MARGIN + LINE, rows[0], pitch, _PIXEL)
    sheet.row(MARGIN + LINE + rows[0][0].size[0] + GAP, rows[1], pitch, None)
    return sheet
