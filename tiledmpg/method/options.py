"""The options that steer the method."""

from dataclasses import dataclass, replace

from tiledmpg.core.errors import InputError
from tiledmpg.core.validation import (
    OptionGroup,
    check_count,
    check_number,
    one_of,
    option,
    switch,
    zero_or_more,
)
from tiledmpg.method.solvers.fused import METHODS

_STRENGTHS = (1e-3, 1e3)


def _strength(name: str, value: object) -> float:
    if not _STRENGTHS[0] <= (strength := check_number(name, value)) <= _STRENGTHS[1]:
        raise InputError(f"strength must lie between 0.001 and 1000, not {strength:g}.")
    return strength


@dataclass(frozen=True)
class MethodOptions(OptionGroup):
    """Which steps run, and how strongly."""

    strength: float = option(1.0, _strength)
    method: str = option("bcaf", one_of(METHODS))
    refine: bool = option(True, switch)
    lambda1: float | None = option(None, check_number)
    lambda2: float | None = option(None, check_number)
    iterations: int | None = option(None, check_count)
    tol: float | None = option(None, zero_or_more)
    over_time: bool = option(False, switch)
    hot_pixels: bool = option(False, switch)
    fast: bool = option(False, switch)

    def __post_init__(self) -> None:
        if (self.lambda1 is None) != (self.lambda2 is None):
            raise InputError("lambda1 and lambda2 go together. Give both, or neither.")
        if self.is_as_written and self.strength != 1:
            raise InputError(
                "strength does not apply with lambda1 and lambda2. Lower those to smooth more."
            )
        if self.is_as_written and self.over_time:
            raise InputError(
                "over_time does not apply with lambda1 and lambda2, which solve each time point "
                "as written. Leave out one or the other."
            )

    @property
    def is_as_written(self) -> bool:
        """Whether the user's own TV-IC model is solved, with nothing tuned."""
        return self.lambda1 is not None

    @property
    def for_trials(self) -> "MethodOptions":
        """`strength` is relative to what trials find, and a stopping rule could make them slow."""
        return replace(self, strength=1.0, iterations=None, tol=None)
