"""What a network is told of a channel's noise, and of the steps before it."""

import numpy as np

from tiledmpg.method.noise.model import NoiseModel
from tiledmpg.method.noise.spectrum import Spectrum
from tiledmpg.method.steps.wiener.step import Refinement

_FURTHEST = 2.0


def conditions_of(
    noise: NoiseModel, coupling: tuple[float, ...], blur: float, blocks: Refinement
) -> tuple[float, ...]:
    """Numbers of about one, for a strength of 1. None lies far past what training showed."""
    spectrum = Spectrum.of(noise)
    values = [
        1,
        *np.multiply(3, spectrum.between_neighbours()).clip(-0.3),
        np.log(max(spectrum.low_frequency_power(), 0.8)) / 2,
        *np.subtract(coupling, (0.5, 1, 1)) * 2,
        np.log(blur),
        np.log2(blocks.size / 16),
        blocks.depth / 8,
        np.log(blocks.noise_scale) * 1.5,
    ]
    return tuple(np.clip(values, -_FURTHEST, _FURTHEST).round(3).tolist())
