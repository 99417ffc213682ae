"""--over-time against frame by frame: on real movies, on events, and in time taken."""

import statistics
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tifffile

from benchmarks.common import TILEDMPG, noisy_zarr, parser, print_machine, print_table, timed
from benchmarks.events import Movie, blobs, movies
from tiledmpg import denoise
from tiledmpg.core.text import sides_text
from tiledmpg.synthetic import SCMOS, specimen

TIMED = [
    ("tyx", (2000, 256, 256), (1, 256, 256)),
    ("tyx", (64, 2048, 2048), (1, 1024, 1024)),
    ("tzyx", (16, 64, 384, 384), (1, 64, 128, 128)),
]


def real_gain(movie: np.ndarray) -> float:
    """In dB, for a nearly still specimen. Half the frames are denoised, and half are the truth."""
    given, held_back = movie[1::2], movie[::2]
    truth, its_noise = held_back.mean(axis=0), held_back.var(axis=0, ddof=1).mean() / len(held_back)
    results = (denoise(given, axes="tyx", dtype="f4", over_time=on) for on in (False, True))
    alone, pooled = (np.mean((result - truth) ** 2) - its_noise for result in results)
    return float(10 * np.log10(alone / pooled))


def events() -> Iterator[list[str]]:
    """One row for each made-up movie."""
    for name, movie in movies(256, 48):
        alone, pooled = (movie.score(movie.denoised(on)) for on in (False, True))
        shares = (alone.height, pooled.height, alone.area, pooled.area)
        kept = [*(f"{each:.0%}" for each in shares), f"{pooled.early:+.1%}"]
        row = [name, f"{alone.error - pooled.error:+.1f}", f"{pooled.intensity:.2%}"]
        yield row + (kept if movie.events.any() else [""] * len(kept))


def speeds(folder: Path, repeats: int) -> Iterator[list[str]]:
    """Medians of rounds of whole processes, from Zarr to Zarr."""
    out = folder / "out.zarr"
    for axes, shape, chunks in TIMED:
        source = noisy_zarr(folder, shape, chunks, is_movie=True)
        command = [*TILEDMPG, "denoise", source, out, "--axes", axes, "--quiet"]
        rounds = [
            [timed([*command, *flags], out).seconds for flags in ([], ["--over-time"])]
            for _ in range(repeats)
        ]
        alone, pooled = map(statistics.median, zip(*rounds, strict=True))
        yield [sides_text(shape), f"{alone:.1f}", f"{pooled:.1f}", f"{pooled / alone:.2f}"]


def draw_trace(path: Path) -> None:
    """The middle pixel of a cell that flashes once, fires twice, and bleaches."""
    times, shape = np.arange(140), (96, 96)
    course = 0.6 * (times == 25) + sum(
        height * (times >= onset) * np.exp(-np.abs(times - onset) / 6)
        for onset, height in ((55, 1.5), (100, 0.8))
    )
    cell, fading = 12 * blobs(shape, np.array([[48, 48]]), 5, 3)[0], 0.998 ** times[:, None, None]
    movie = Movie((specimen(shape, 6) + cell) * fading, np.multiply.outer(course, cell) * fading)
    images = {"raw": movie.noisy, "frame by frame": movie.denoised(False)}
    images["over time"] = movie.denoised(True)
    figure, plots = plt.subplots(
        3, figsize=(8, 5.5), sharex=True, sharey=True, layout="constrained"
    )
    for plot, (name, image) in zip(plots, images.items(), strict=True):
        plot.plot((movie.background + movie.events)[:, 48, 48], "0.7", linewidth=3, label="truth")
        plot.plot((image[:, 48, 48] - SCMOS.offset) / SCMOS.gain, linewidth=1, label=name)
        plot.set(ylabel="photons", xlim=(0, len(times) - 1))
        plot.legend(loc="upper right", ncols=2, frameon=False)
    plots[-1].set_xlabel("time point")
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print the tables."""
    arguments = parser(__doc__)
    arguments.add_argument("real", nargs="*", type=Path, help="TIFF movies of still specimens")
    arguments.add_argument("--repeats", type=int, default=3, help="of the timed runs; may be 0")
    arguments.add_argument("--trace", type=Path, help="where to draw the manual's picture")
    options = arguments.parse_args()
    options.folder.mkdir(exist_ok=True)
    print_machine()
    if options.trace:
        draw_trace(options.trace)
    gains = ([path.stem, f"{real_gain(tifffile.imread(path)):+.1f}"] for path in options.real)
    print_table(["real movie", "gain, dB"], gains)
    heights = ["height, frame by frame", "over time", "area, frame by frame", "over time", "early"]
    print_table(["made-up movie", "gain, dB", "worst frame's intensity", *heights], events())
    if options.repeats:
        header = ["movie", "frame by frame, s", "over time, s", "ratio"]
        print_table(header, speeds(options.folder, options.repeats))


if __name__ == "__main__":
    main()
