"""The table of SNR and SSIM, and the table of times."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from benchmarks.common import print_table
from benchmarks.paper.cases import Case
from benchmarks.paper.methods import METHODS, Setting, bcaf, solve
from tiledmpg import denoise

Tuned = Sequence[tuple[Case, dict[str, Setting]]]

TIMED = ("TV+PD", "BCA", "BCA_f")
_ACCURACY_IN_SD = 0.01
_SCALES = (1, 2, 0.5, 4, 0.25, 8, 0.125)
_MOST_ITERATIONS = 3000


def _with_means(
    tuned: Tuned, figures: Sequence[np.ndarray]
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Each case's label and figures, and after each image their mean."""
    for image, group in itertools.groupby(
        zip(tuned, figures, strict=True), lambda pair: pair[0][0].image
    ):
        rows = [([image, f"{case.eta}", f"{case.sigma:g}"], row) for (case, _), row in group]
        yield from rows
        yield [image, "mean", ""], np.mean([row for _, row in rows], axis=0)


def print_quality(tuned: Tuned) -> None:
    """SNR in dB, and SSIM. The last column is given only the noise model."""
    figures = []
    for case, settings in tuned:
        results = [
            case.f,
            *(solve(name, settings[name]) for name in METHODS),
            denoise(case.f, noise=case.noise),
        ]
        figures.append(np.array([(case.snr(u), case.ssim(u)) for u in results]))
    rows = (
        [*label, *(f"{snr:.2f} / {ssim:.3f}" for snr, ssim in row)]
        for label, row in _with_means(tuned, figures)
    )
    print_table(["SNR / SSIM", "η", "σ", "noisy", *METHODS, "default, untuned"], rows)


def print_times(tuned: Tuned) -> None:
    """Seconds to the paper's stopping rule, and to one accuracy on one model."""
    figures = []
    for case, settings in tuned:
        model = replace(settings["BCA_f"], scale=1.0)
        exact = next(itertools.islice(bcaf(replace(model, f=model.f.astype(float))), 1500, None))
        to_rule = [_seconds_to_rule(name, settings[name]) for name in TIMED]
        figures.append(
            np.array(
                [*to_rule, *(_seconds_to_accuracy(name, model, exact, case) for name in TIMED)]
            )
        )
    rows = (
        [*label, *(f"{seconds:.2f}" for seconds in row)]
        for label, row in _with_means(tuned, figures)
    )
    columns = [
        f"{name}, {goal}" for goal in ("to the rule", f"to {_ACCURACY_IN_SD} sd") for name in TIMED
    ]
    print_table(["seconds", "η", "σ", *columns], rows)


def timed_iterates(name: str, setting: Setting) -> Iterator[tuple[float, np.ndarray]]:
    """Each iterate, with the time spent in the method so far."""
    iterates, seconds = METHODS[name](setting), 0.0
    for _ in range(_MOST_ITERATIONS):
        start = time.perf_counter()
        u = next(iterates)
        seconds += time.perf_counter() - start
        yield seconds, u


def _seconds_to_rule(name: str, setting: Setting) -> float:
    start = time.perf_counter()
    solve(name, setting)
    return time.perf_counter() - start


def _seconds_to_accuracy(name: str, model: Setting, exact: np.ndarray, case: Case) -> float:
    """With the best of the same few scales of the method's penalty."""
    allowed = _ACCURACY_IN_SD * case.noise.variance(case.truth.mean()) ** 0.5 * exact.size**0.5
    best = math.inf
    for scale in _SCALES:
        for seconds, u in timed_iterates(name, replace(model, scale=scale)):
            if seconds > best or np.linalg.norm(u - exact) <= allowed:
                best = min(best, seconds)
                break
    return best
