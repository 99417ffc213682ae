"""The paper's curves, on the stand-in for Circles at η = 1."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.cases import STAND_IN
from benchmarks.paper.tables import TIMED, Tuned, timed_iterates
from tiledmpg import bca, bcaf

_FACTORS = np.geomspace(0.1, 10, 9)


def draw_curves(tuned: Tuned, path: Path) -> None:
    """One picture of eight plots. Each uses the tuned weights and the default penalties."""
    figure = Figure((14, 7), layout="constrained")
    figure.suptitle(f"{STAND_IN}, η = 1")
    error, clock, inner, alpha, alpha_w, alpha_p, epsilon, least_w = figure.subplots(2, 4).ravel()
    chosen = [
        (case, settings) for case, settings in tuned if (case.image, case.eta) == (STAND_IN, 1)
    ]
    for (case, settings), style in zip(chosen, ("-", "--"), strict=True):
        setting, label = replace(settings["BCA"], scale=1.0), f"σ = {case.sigma:g}"
        model, (on_w, on_p) = (setting.f, setting.lambda1, setting.lambda2), setting.penalties
        for solver, name, colour in ((bca, "BCA", "C1"), (bcaf, "BCA_f", "C2")):
            history = solver(*model, tol=1e-5, max_iter=300).history
            steps, look = (
                np.arange(1, len(history) + 1),
                {"ls": style, "color": colour, "label": f"{name}, {label}"},
            )
            error.loglog(steps, [step.successive_error for step in history], **look)
            least_w.loglog(steps, [step.min_w for step in history], **look)
        for name, colour in zip(TIMED, ("C0", "C1", "C2"), strict=True):
            points = [
                (t, case.snr(u)) for t, u in itertools.islice(timed_iterates(name, setting), 200)
            ]
            clock.semilogx(
                *zip(*points, strict=True), style, color=colour, label=f"{name}, {label}"
            )
        for plot, solver, option, values in (
            (inner, bca, "inner_iter", [1, 2, 5, 10, 20, 100]),
            (alpha, bca, "alpha", on_w * _FACTORS),
            (alpha_w, bcaf, "alpha_w", on_w * _FACTORS),
            (alpha_p, bcaf, "alpha_p", on_p * _FACTORS),
            (epsilon, bca, "epsilon", np.geomspace(1e-10, 1e-1, 10)),
        ):
            scores = [case.snr(solver(*model, **{option: value}).u) for value in values]
            plot.semilogx(values, scores, f"o{style}", markersize=3, label=label)
            plot.set(
                xlabel=option,
                ylabel="SNR, dB",
                title=f"{'BCA' if solver is bca else 'BCA_f'}: {option}",
            )
    error.set(xlabel="iteration", ylabel="successive error", title="Convergence")
    clock.set(xlabel="seconds", ylabel="SNR, dB", title="SNR against time")
    least_w.set(xlabel="iteration", ylabel="min w", title="The least w")
    for plot in figure.axes:
        plot.legend(fontsize=7)
    figure.savefig(path, dpi=90)
