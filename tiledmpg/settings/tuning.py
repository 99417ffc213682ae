"""What is found from a channel's sample, and holds whatever the image's shape and the strength.

A batch's files can share it, and their records then hold it as it is.
"""

from dataclasses import dataclass

from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.pooling import Pooling


@dataclass(frozen=True)
class Tuning:
    """What a strength of 1 means.

    Attributes:
        level: The darkest of the sample, or for the model as written its typical value.
        smoothing: How far TV may move a pixel, in sd.
        blur: The σ of the blur that the solver starts from.
        z_share: How alike planes are, over what their spacing says.
        blocks: The filter's size and depth.
        noise_scale: Multiplies the filter's noise power.
        is_brief: Whether fewer iterations are enough.
    """

    level: float
    smoothing: float
    blur: float
    z_share: float
    blocks: tuple[int, int]
    noise_scale: float
    is_brief: bool = False


@dataclass(frozen=True)
class SharedChannel:
    """One channel's settings for all files, and what the user must know of their fit."""

    noise: NoiseModel
    tuning: Tuning
    pooling: Pooling | None
    warnings: tuple[str, ...]
