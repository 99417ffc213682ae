"""What is found from a channel's sample, and holds whatever the image's shape and the strength.

A batch's files can share it, and their records then hold it as it is.
"""

from dataclasses import dataclass, field

from tiledmpg.noise.local import MOST_RATIO
from tiledmpg.noise.model import NoiseModel
from tiledmpg.restore.pooling import Pooling
from tiledmpg.restore.recipe import Restraint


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
        ceiling: How far above the line the local noise may be taken to rise.
        restraint: What of all this the sample's checks did not allow.
    """

    level: float
    smoothing: float
    blur: float
    z_share: float
    blocks: tuple[int, int]
    noise_scale: float
    is_brief: bool = False
    ceiling: float = MOST_RATIO
    restraint: Restraint = field(default_factory=Restraint)

    @property
    def boldness(self) -> tuple[float, float]:
        """Orders tunings by how much they take away."""
        return self.restraint.strength * self.noise_scale, self.smoothing


@dataclass(frozen=True)
class SharedChannel:
    """One channel's settings for all files, and what the user must know of their fit."""

    noise: NoiseModel
    tuning: Tuning
    pooling: Pooling | None
    warnings: tuple[str, ...]
    needs_fractions: bool = False
