"""The noise of one channel."""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from tiledmpg.aliases import Array
from tiledmpg.checks import check_finite, check_number
from tiledmpg.errors import InputError

MOST_CORRELATION = 0.9
ROUNDING_VARIANCE = 1 / 12  # what rounding to whole numbers adds


@dataclass(frozen=True)
class NoiseModel:
    """pixel = offset + gain x Poisson(photons) + Normal(0, read_noise), in the image's units.

    Attributes:
        gain: Counts for each photon, including any excess noise of the detector.
        offset: The value of a pixel that got no light.
        read_noise: The standard deviation of such a pixel.
        correlation: Between neighbours, for the last spatial axes in the order z, y, x. At a
            distance d it is this value to the power d². Empty for white noise.
        white_share: The part of the variance that is not correlated at all.
        offset_guessed: One image fixes only the gain and read_noise² - gain x offset. If this is
            true, `variance` is measured but its split into offset and read noise is a guess.
    """

    gain: float
    offset: float = 0.0
    read_noise: float = 0.0
    correlation: tuple[float, ...] = ()
    white_share: float = 0.0
    offset_guessed: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.correlation, tuple | list | np.ndarray) or len(self.correlation) > 3:
            raise InputError("correlation must be a list of at most 3 numbers, for z, y and x.")
        checked = {
            "gain": check_number("gain", self.gain, zero=True),
            "offset": check_finite("offset", self.offset),
            "read_noise": check_number("read_noise", self.read_noise, zero=True),
            "correlation": tuple(check_finite("correlation", value) for value in self.correlation),
            "white_share": check_number("white_share", self.white_share, zero=True),
            "offset_guessed": bool(self.offset_guessed),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.white_share > 1 or any(abs(value) > MOST_CORRELATION for value in self.correlation):
            raise InputError(
                f"white_share must be at most 1, and each correlation within ±{MOST_CORRELATION}."
            )

    @overload
    def variance(self, level: float) -> float: ...
    @overload
    def variance(self, level: ArrayLike) -> Array: ...
    def variance(self, level: ArrayLike) -> Any:
        """The variance of a pixel whose mean value is `level`."""
        signal = np.maximum(np.asarray(level, np.float64) - self.offset, 0)
        return self.gain * signal + self.read_noise**2


def is_silent(model: NoiseModel) -> bool:
    """Whether the model says that there is no noise at all."""
    return model.gain == 0 and model.read_noise == 0


def zero_of_intensity(model: NoiseModel) -> float:
    """Where intensity is counted from. Without a gain, a guessed offset is just the background."""
    return min(model.offset, 0.0) if model.offset_guessed and not model.gain else model.offset


def model_text(model: NoiseModel) -> str:
    """A noise model on one line."""
    guessed = " (guessed)" if model.offset_guessed else ""
    correlation = (
        f", correlation {' '.join(f'{c:g}' for c in model.correlation)}"
        if model.correlation
        else ""
    )
    return (
        f"gain {model.gain:.4g}, offset {model.offset:.5g}{guessed}, "
        f"read noise {model.read_noise:.3g}{correlation}"
    )
