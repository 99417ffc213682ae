"""MRC as input: a volume, a stack of volumes, or a stack of images."""

import math
from typing import Any

import mrcfile
import numpy as np

from tiledmpg.core.errors import InputError
from tiledmpg.io.image.axes import UNNAMED
from tiledmpg.io.image.file_pixels import RawPixels
from tiledmpg.io.image.image import AxisStep, Dataset, Image
from tiledmpg.io.image.series import Wanted, single_series
from tiledmpg.io.readers.vendors.signs import as_unsigned, with_true_sign
from tiledmpg.io.storage.faults import damaged, without_warnings
from tiledmpg.io.storage.location import Location

_IMAGE_STACK, _FIRST_STANDARD = 0, 20140
_IMOD_STAMP, _IMOD_AT = 1146047817, 152
_SIGNED_BYTES, _FOUR_BITS = 1, 16  # among IMOD's flags


def read_mrc(location: Location, wanted: Wanted) -> Dataset:
    # Many writers leave out the stamp of their byte order.
    with (
        without_warnings(Warning),
        mrcfile.open(location.path, header_only=True, permissive=True) as file,
    ):
        header = file.header
    shape = mrcfile.utils.data_shape_from_header(header)
    dtype = mrcfile.utils.data_dtype_from_header(header)
    offset = header.nbytes + int(header.nsymbt)
    if offset + math.prod(shape) * dtype.itemsize > location.size() or min(shape) < 1:
        raise damaged(location, f"the shape {shape} needs more bytes than it has")

    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    names = [" xyz"[axis] for axis in order] if sorted(order) == [1, 2, 3] else list("zyx")
    if header.ispg == _IMAGE_STACK:  # before 2014, volumes had this space group too
        names = ["frame" if header.nversion >= _FIRST_STANDARD else UNNAMED, "y", "x"]
    steps = {}
    for letter in "zyx":
        step = float(f"{header.cella[letter] / max(int(header[f'm{letter}']), 1):.7g}")
        start = float(header.origin[letter]) or step * int(header[f"n{letter}start"])
        steps[letter] = AxisStep(step, "angstrom", start)
    image = Image(RawPixels(location, offset, shape, dtype), ["t", *names][-len(shape) :], steps)
    return single_series(wanted, _with_true_sign(image, header, location), [location])


def _with_true_sign(image: Image, header: Any, location: Location) -> Image:
    """IMOD says whether its bytes are signed."""
    stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, _IMOD_AT)
    if image.pixels.dtype != np.int8 or stamp != _IMOD_STAMP:
        return with_true_sign(image, float(header.dmin), float(header.dmax))
    if flags & _FOUR_BITS:
        raise InputError(
            f"{location.name} packs two pixels in a byte, which is unsupported. "
            "Convert it with IMOD's newstack."
        )
    return image if flags & _SIGNED_BYTES else as_unsigned(image)
