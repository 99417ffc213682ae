"""The noise of one channel."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from tiledmpg.core.errors import InputError
from tiledmpg.core.validation import check_finite, check_number
from tiledmpg.core.values import Array

MOST_CORRELATION = 0.9
_NOTABLE_VARIATION, _NOTABLE_CORRELATION = 2, 0.15
_MOST_READ_NOISE_IN_PHOTONS = 30
_LONGEST_LAG, _MOST_WEIGHT = 8, 100

Term = tuple[int, int, int, float]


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
        spectrum: The measured spectrum behind `correlation`, which is used in its place while the
            two agree. Each (z, y, x, weight) adds weight x cos(2π (z, y, x) · frequency) to its
            logarithm.
        variation: The variance in the noisiest twentieth of the image over that in the quietest,
            at equal levels. With any number the result follows the local noise. With None, the
            line is taken to hold everywhere.
        row_noise: The standard deviation of an offset that each row has, besides the rest.
        column_noise: The same for columns.
        noisy_pixels: The share of pixels that stray further than the rest of the model allows.
            If there are any, such pixels count less.
    """

    gain: float
    offset: float = 0.0
    read_noise: float = 0.0
    correlation: tuple[float, ...] = ()
    white_share: float = 0.0
    offset_guessed: bool = False
    spectrum: tuple[Term, ...] = field(default=(), repr=False)
    variation: float | None = None
    row_noise: float = 0.0
    column_noise: float = 0.0
    noisy_pixels: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.correlation, tuple | list | np.ndarray) or len(self.correlation) > 3:
            raise InputError("correlation must be a list of at most 3 numbers, for z, y and x.")
        amounts = ("gain", "read_noise", "white_share", "row_noise", "column_noise", "noisy_pixels")
        checked = {
            **{name: check_number(name, getattr(self, name), zero=True) for name in amounts},
            "offset": check_finite("offset", self.offset),
            "correlation": tuple(check_finite("correlation", value) for value in self.correlation),
            "spectrum": _checked_terms(self.spectrum),
            "variation": None
            if self.variation is None
            else check_number("variation", self.variation),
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


def _checked_terms(given: Any) -> tuple[Term, ...]:
    try:
        terms = np.array(given, np.float64).reshape(len(given), 4)
    except (TypeError, ValueError):
        terms = np.full((1, 4), np.nan)
    lags, weights = terms[:, :3], terms[:, 3]
    are_lags = ((lags == np.rint(lags)) & (np.abs(lags) <= _LONGEST_LAG)).all()
    if not (are_lags and np.abs(weights).sum() <= _MOST_WEIGHT):
        raise InputError(
            "spectrum must be a list of (z, y, x, weight), as estimate_noise gives it, or empty."
        )
    return tuple((int(z), int(y), int(x), weight) for z, y, x, weight in terms.tolist())


def is_silent(model: NoiseModel) -> bool:
    """Whether the model says that there is no noise at all."""
    return model.gain == 0 and model.read_noise == 0


def unit_of(model: NoiseModel) -> float:
    """A photon or the read noise, whichever is larger."""
    return max(model.gain, model.read_noise)


def photon_of(model: NoiseModel) -> float:
    """The gain; where that is next to nothing, a small part of the read noise."""
    return max(model.gain, model.read_noise / _MOST_READ_NOISE_IN_PHOTONS)


def with_line(model: NoiseModel, line: NoiseModel) -> NoiseModel:
    """A model with the variance line of another."""
    names = ("gain", "offset", "read_noise", "offset_guessed")
    return replace(model, **{name: getattr(line, name) for name in names})


def has_flaws(model: NoiseModel) -> bool:
    return bool(model.row_noise or model.column_noise or model.noisy_pixels)


def without_flaws(model: NoiseModel) -> NoiseModel:
    return replace(model, row_noise=0.0, column_noise=0.0, noisy_pixels=0.0)


def zero_of_intensity(model: NoiseModel) -> float:
    """Where intensity is counted from. Without a gain, a guessed offset is just the background."""
    return min(model.offset, 0.0) if model.offset_guessed and not model.gain else model.offset


def findings(model: NoiseModel) -> dict[str, str]:
    """How the noise differs from a plain camera's, in words, by the name of the field."""
    found = {
        "variation": (
            (model.variation or 1) >= _NOTABLE_VARIATION,
            f"noise varies {round(model.variation or 1)}-fold across the image",
        ),
        "correlation": (
            max(map(abs, model.correlation), default=0) >= _NOTABLE_CORRELATION,
            "neighbouring pixels share their noise",
        ),
        "row_noise": (model.row_noise, f"rows differ by ±{model.row_noise:.2g}"),
        "column_noise": (model.column_noise, f"columns differ by ±{model.column_noise:.2g}"),
        "noisy_pixels": (model.noisy_pixels, "some pixels are far noisier than the rest"),
    }
    return {name: text for name, (applies, text) in found.items() if applies}


def findings_text(model: NoiseModel) -> str:
    return "; ".join(findings(model).values())


def model_text(model: NoiseModel) -> str:
    guessed = " (guessed)" if model.offset_guessed else ""
    values = " ".join(f"{value:g}" for value in model.correlation)
    correlation = f", correlation {values}" if values else ""
    return (
        f"gain {model.gain:.4g}, offset {model.offset:.5g}{guessed}, "
        f"read noise {model.read_noise:.3g}{correlation}"
    )


class VarianceLine(NamedTuple):
    """Noise variance as max(slope x level + intercept, floor)."""

    slope: Any
    intercept: Any
    floor: Any

    def at(self, level: Array) -> Array:
        """Outside a kernel. A missing level gets the floor."""
        return np.asarray(np.fmax(self.slope * level + self.intercept, self.floor))
