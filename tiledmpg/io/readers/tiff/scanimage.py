"""ScanImage's TIFFs, from version 3 on. Pages count channels, frames, slices and volumes."""

import contextlib
import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from tiledmpg.io.image.image import AxisStep, Dataset, channel
from tiledmpg.io.image.series import Wanted, single_series
from tiledmpg.io.readers.tiff.file import has_unlisted_pages
from tiledmpg.io.readers.tiff.pixels import read_pages
from tiledmpg.io.storage.faults import damaged
from tiledmpg.io.storage.location import Location

_SETTING = re.compile(r"(?:\bSI\d*|state\.acq)\.([\w.]+) *=([^\r\n]*)")
_VALUE = re.compile(r"true|false|-?\d+\.?\d*(?:e[-+]?\d+)?")


class _Header(dict[str, list[float]]):
    """The numbers of each setting, by its name without the version's prefix."""

    def first(self, *names: str, default: float = 0) -> float:
        """Each version has names of its own."""
        return next((self[name][0] for name in names if self.get(name)), default)

    @property
    def channels(self) -> list[int]:
        listed = self.get("hChannels.channelSave") or self.get("channelsSave")
        switched = [
            number
            for number in range(1, 5)
            if self.first(f"savingChannel{number}")
            and self.first(f"acquiringChannel{number}", default=1)
        ]
        return list(map(int, listed or switched or [1]))

    @property
    def slices(self) -> int:
        if not self.first("hStackManager.enable", default=1):
            return 1
        names = [f"hStackManager.{n}" for n in ("actualNumSlices", "slicesPerAcq", "numSlices")]
        return max(int(self.first(*names, "stackNumSlices", "numberOfZSlices")), 1)

    @property
    def is_fast(self) -> bool:
        return bool(self.first("hFastZ.enable", "fastZEnable"))

    @property
    def averaged(self) -> float:
        old = self.first("numAvgFramesSave", "numberOfFrames") * self.first("averaging")
        return max(self.first("hScan2D.logAverageFactor", "acqNumAveragedFrames", default=old), 1)

    @property
    def frames_per_slice(self) -> int:
        if self.is_fast and "hStackManager.actualNumSlices" not in self:
            return 1
        frames = self.first("hStackManager.framesPerSlice", "acqNumFrames", "numberOfFrames")
        return max(int(frames / self.averaged), 1)

    @property
    def flyback_frames(self) -> int:
        """They end each fast volume, and show no one depth."""
        if total := self.first("hStackManager.numFramesPerVolumeWithFlyback"):
            used = self.first("hStackManager.numFramesPerVolume", default=total)
            return max(int(total - used), 0)
        discards = self.first("hFastZ.discardFlybackFrames", "fastZDiscardFlybackFrames", default=1)
        count = self.first("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames")
        return max(int(count), 0) * bool(discards) * self.is_fast


def read_scanimage(location: Location, tiff: Any, wanted: Wanted) -> Dataset:
    """A movie, a stack or a movie of stacks."""
    header = _header(tiff)
    counted = re.search(r"frameNumbers? *= *([0-9]+)", text := tiff.pages.first.description)
    counted = re.search(r"frameNumberAcquisition *= *([0-9]+)", text) or counted
    earlier = int((int(counted[1]) - 1) / header.averaged) if counted else 0
    numbers = _page_numbers(location, header, len(tiff.pages), earlier)
    names = [name for name, size in zip("tztc", numbers.shape, strict=True) if size > 1]
    places = np.stack([np.zeros_like(numbers), numbers], -1)
    dataset = read_pages([location], places.reshape(*numbers.squeeze().shape, 2), names)
    image = dataset.images[""]
    z_names = ("hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize")
    steps = {
        **image.steps,
        "z": AxisStep(abs(header.first(*z_names, "stackZStepSize", "zStepSize")), "um"),
        "t": AxisStep(_seconds(header), "s"),
    }
    channels = tuple(channel(f"Channel {number}") for number in header.channels)
    image = replace(image, steps=steps, channels=channels)
    if numbers.min():
        image = replace(image, is_cut_short=True).warning(
            "the file begins within a volume, whose remaining slices are left out"
        )
    if has_unlisted_pages(tiff):
        image = image.warning(
            "the frames of so large a file of this ScanImage are found by their spacing, and the "
            "last may be left out"
        )
    return single_series(wanted, image, dataset.files)


def _header(tiff: Any) -> _Header:
    page, stored = tiff.pages.first, {}
    with contextlib.suppress(TypeError, ValueError):  # only newer files have this block
        stored = tifffile.read_scanimage_metadata(tiff.filehandle)[0]
    lines = [page.description, page.software, *(f"{k}={v}" for k, v in stored.items())]
    truths = {"true": 1.0, "false": 0.0}
    return _Header(
        (name, [truths[v] if v in truths else float(v) for v in _VALUE.findall(text.lower())])
        for name, text in _SETTING.findall("\n".join(lines))
    )


def _page_numbers(location: Location, header: _Header, pages: int, earlier: int) -> Any:
    """The pages by volume, slice, repeat of the slice, and channel. Repeats count as times.

    The `earlier` frames of an acquisition lie in other files, and may have begun a volume.
    """
    channels, slices = len(header.channels), header.slices
    repeats, flyback = (header.frames_per_slice, header.flyback_frames) if slices > 1 else (1, 0)
    per_volume = (slices * repeats + flyback) * channels
    if per_volume > 1000 * pages:
        raise damaged(location, f"it claims {per_volume:,} pages in a volume, and holds {pages:,}")
    first = -earlier * channels % per_volume
    count = max(-(-(pages - first) // per_volume), 1)
    volumes = first + np.arange(count * per_volume).reshape(count, per_volume)
    return volumes[:, : slices * repeats * channels].reshape(-1, slices, repeats, channels)


def _seconds(header: _Header) -> float | None:
    if header.slices > 1:
        is_regular = header.is_fast and header.frames_per_slice == 1
        rate = header.first("hRoiManager.scanVolumeRate") * is_regular
        return 1 / rate if rate else None
    rate = header.first("hRoiManager.scanFrameRate", "frameRate")
    return header.averaged * (1 / rate if rate else header.first("scanFramePeriod"))
