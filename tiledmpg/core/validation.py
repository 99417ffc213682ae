"""Groups of options, and their checks. Each error names the option and what it takes."""

import functools
import math
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from tiledmpg.core.errors import InputError

OptionCheck = Callable[[str, Any], Any]  # from an option's name and what was given, to its value


def option(default: Any, check: OptionCheck, *, stored: bool = True) -> Any:
    """A field of an `OptionGroup`. One that cannot change the result is not `stored` with a job."""
    return field(default=default, compare=stored, metadata={"check": check})


@dataclass(frozen=True)
class OptionGroup:
    """Some options that belong together. The public functions explain each."""

    @classmethod
    def parse(cls, *values: object) -> Self:
        """The group from what the user gave for its first fields, in their order."""
        names = (each.name for each in fields(cls))
        return cls().updated(**dict(zip(names, values, strict=False)))

    def updated(self, **given: Any) -> Self:
        """The group with what the user gave for some of its fields."""
        for each in fields(self):
            is_given = each.name in given and not (given[each.name] is each.default is None)
            if is_given and each.metadata:
                given[each.name] = each.metadata["check"](each.name, given[each.name])
        return replace(self, **given)


def switch(name: str, value: object) -> bool:
    return bool(value)


def one_of(choices: Collection[str]) -> OptionCheck:
    return functools.partial(check_choice, choices=choices)


def zero_or_more(name: str, value: object) -> float:
    """A finite number from zero up."""
    return check_number(name, value, zero=True)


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
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value
