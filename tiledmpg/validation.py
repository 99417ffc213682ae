"""Checks of single options, each with an error that names the option and what it takes."""

import math
import numbers
from collections.abc import Collection

from tiledmpg.errors import InputError


def check_finite(name: str, value: object) -> float:
    """A finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_number(name: str, value: object, *, zero: bool = False) -> float:
    """A finite number above zero, or from zero up if `zero` is allowed."""
    number = check_finite(name, value)
    if number < 0 or (number == 0 and not zero):
        raise InputError(f"{name} must be {'0 or more' if zero else 'above 0'}, not {number:g}.")
    return number


def check_count(name: str, value: object, *, least: int = 1) -> int:
    """A whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value
