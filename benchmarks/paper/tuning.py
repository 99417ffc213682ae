"""One search for all methods: a compass search on the logarithms of their parameters."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from benchmarks.paper.cases import Case
from benchmarks.paper.methods import Setting, solve

_WEIGHTS = {"TV+L2": ("lambda1",), "TV+KL": ("lambda2",), "TV+SP": ("lambda2",)}
_STEPS = (4, 2, 1)  # in quarters of an octave
_LEAST_GAIN_DB = 0.002
# The weights may go anywhere. A far larger penalty would only make the rule stop at a blur.
_RANGES = {"lambda1": range(-32, 33), "lambda2": range(-32, 33), "scale": range(-4, 21, 4)}


def tune(name: str, case: Case) -> Setting:
    """The weights and the penalty with the best SNR at the paper's stopping rule."""
    level = float(case.truth.mean())
    weight = 1 / case.noise.variance(level) ** 0.5
    lambda1 = {"TV+L2": weight, "TV+KL+L2": weight / 2}.get(name, 8 * weight)
    lambda2 = weight * level / (2 if name == "TV+KL+L2" else 1)
    start = Setting(case.f, float(lambda1), float(lambda2), shift=case.eta * case.sigma**2)
    names = (*_WEIGHTS.get(name, ("lambda2", "lambda1")), "scale")

    def setting(point: tuple[int, ...]) -> Setting:
        return replace(
            start,
            **{n: getattr(start, n) * 2 ** (p / 4) for n, p in zip(names, point, strict=True)},
        )

    score = functools.cache(lambda point: case.snr(solve(name, setting(point))))
    best = (0,) * len(names)
    # The two weights trade against each other, so there are diagonal moves too.
    directions = [*np.eye(len(names), dtype=int), *([(1, -2, 0)] if len(names) == 3 else [])]
    for step in _STEPS:
        before = None
        while best != before:
            before = best
            for direction, length in itertools.product(directions, (step, -step)):
                point = tuple(np.add(best, np.multiply(direction, length)).tolist())
                allowed = all(p in _RANGES[n] for n, p in zip(names, point, strict=True))
                if allowed and score(point) > score(best) + _LEAST_GAIN_DB:
                    best = point
    return setting(best)
