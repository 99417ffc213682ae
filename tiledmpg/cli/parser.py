"""The command's arguments. Each flag's `dest` is the name of its Python option."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from tiledmpg._version import __version__
from tiledmpg.core.errors import InputError
from tiledmpg.core.redaction import Url

T = TypeVar("T")
_Add = Callable[..., object]

_ON = {"action": "store_true"}
_EXIT_CODES = (
    "Exit codes: 0 complete, 1 failed or unfinished, 2 bad input or usage, 130 interrupted."
)
_INPUTS = (
    "Zarr, OME-Zarr, .ozx, N5, TIFF, SVS, PNG, .npy, HDF5, ND2, CZI, LIF, DeltaVision, MRC, "
    "Micro-Manager's datasets, a folder or glob of planes, or what bioio reads"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds a flag.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        comma = re.fullmatch(r"-?\d+,\d+", text.strip())
        hint = f"; write a decimal point, not a comma: {text.replace(',', '.')}" if comma else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{hint}") from None


def _whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None


def _list_of(item: Callable[[str], T]) -> Callable[[str], list[T]]:
    return lambda text: [item(part.strip()) for part in text.split(",")]


def _nodata(text: str) -> float | str:
    return text if text.lower() in ("auto", "none") else _number(text)


def parse_arguments(arguments: Sequence[str]) -> dict[str, Any]:
    arguments = list(arguments)
    if arguments[:2] == ["estimate", "--json"]:
        arguments[1] = "--json=-"  # what follows is the input, and must not be taken for FILE
    parser = build_parser()
    known, others = parser.parse_known_args(arguments)
    if others:
        parser.error(f"unrecognized arguments: {' '.join(Url.parse(a).address for a in others)}")
    return vars(known)


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands. Flags that are not given are absent from its result."""
    summary = "Remove mixed Poisson-Gaussian noise from images of any size."
    parser = _Parser(prog="tiledmpg", description=summary, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"tiledmpg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> tuple[argparse.ArgumentParser, _Add]:
        description = f"{summary[0].upper()}{summary[1:]}."
        own = commands.add_parser(name, help=summary, description=description)
        return own, _adder(own)

    denoise, add = command("denoise", "denoise an image; the same command again resumes it")
    add("source", _INPUTS, metavar="IN")
    add("target", "a Zarr folder, .ome.zarr, or .tif for OME-TIFF", metavar="OUT")
    _add_job(denoise)

    batch, add = command("batch", "denoise many files; the same command again does what is missing")
    add("sources", "a file, a Zarr folder, a quoted glob, or @list.txt", metavar="IN", nargs="+")
    add("--out", "gets the outputs and a table of results", dest="folder", required=True)
    add("--suffix", "ends each output's name; default: .ome.zarr")
    shared = "each (default), or one noise model and strength for all, to compare them"
    add("--noise-from", shared, choices=("each", "shared"))
    _add_job(batch)

    estimate, add = command("estimate", "fit the noise model of each channel")
    add("source", _INPUTS, metavar="IN")
    _add_selection(estimate)
    _add_noise(estimate, from_file=False)
    printed = "print what --noise reads, or write it to FILE"
    add("--json", printed, nargs="?", const="-", metavar="FILE")

    preview, add = command("preview", "show before and after on a few crops, in seconds")
    add("source", _INPUTS, metavar="IN")
    add("picture", "the picture to write", metavar="OUT.png")
    _add_selection(preview, "show this part, or the middle 64 x 512 x 512 pixels of it")
    _add_noise(preview)
    _add_result(preview, _list_of(_number), "; 0.5,1,2 sets them side by side")
    _add_machine(preview)
    add("--overwrite", "replace a PNG that is not a preview", **_ON)

    _, add = command("status", "say how far a job or a batch has come")
    add("target", "a denoise command's output, or a batch's folder", metavar="OUT")
    add("--json", "print done, total and complete as JSON", **_ON)

    summary = "make a noisy volume, denoise it from disk to disk, and show the result"
    _, add = command("demo", summary)
    add("folder", "default: tiledmpg-demo", metavar="DIR", nargs="?", default="tiledmpg-demo")
    return parser


def _adder(group: Any) -> _Add:
    """The function that adds an argument to a parser or a group, by its name and its help."""
    return lambda name, text, **options: group.add_argument(name, help=text, **options)


def _add_selection(parser: argparse.ArgumentParser, region: str = "only this part") -> None:
    add = _adder(parser.add_argument_group("input"))
    add("--axes", "letters from tczyx; default: the file's, or its name's, or a guess")
    add("--spacing", "voxel size; default: the file's", type=_list_of(_number), metavar="Z,Y,X")
    add("--series", "which image or position of the file, by number from 0 or by name; or all")
    which = "which channels, by number from 0 or by name"
    add("--channels", which, type=_list_of(str), metavar="0,2")
    add("--region", region, metavar="z=0:50,y=0:512")
    add("--nodata", "the value of padding, auto (default) or none", type=_nodata, metavar="VALUE")
    refused = "take a chunk as empty if a server refuses it as it does any file that it lacks"
    add("--forbidden-is-absent", refused, **_ON)


def _add_noise(parser: argparse.ArgumentParser, from_file: bool = True) -> None:
    units = "In the image's units. What is left out is fitted."
    add = _adder(parser.add_argument_group("noise", units))
    add("--gain", "counts for each photon", type=_number)
    add("--offset", "the value of a pixel that got no light", type=_number)
    add("--read-noise", "the standard deviation of such a pixel", type=_number)
    if from_file:
        add("--noise", "a model for each channel, from estimate --json", metavar="FILE")
        shape = "Image files of the frame's (y, x) shape."
        add = _adder(parser.add_argument_group("camera", shape))
        add("--offset-map", "each pixel's value without light", metavar="FILE")
        add("--variance-map", "each pixel's variance without light", metavar="FILE")
        add("--gain-map", "each pixel's counts for a photon", metavar="FILE")
        add("--dark", "frames without light, for the first two maps", metavar="FILE")


def _add_result(parser: argparse.ArgumentParser, strength: Any = _number, more: str = "") -> None:
    add = _adder(parser.add_argument_group("result"))
    add("--strength", f"1 is the automatic choice, and larger is smoother{more}", type=strength)
    add(
        "--dtype",
        "of the output. auto (default) is the input's, or float32 where whole numbers cannot hold "
        "the result; input always keeps the type; or name one",
    )
    rounding = "to whole numbers; auto (default) dithers where nearest would bias"
    add("--rounding", rounding, choices=("auto", "nearest", "dither"))
    compact = "a far smaller output, with only the precision that the noise justifies"
    add("--compact", compact, **_ON)
    add("--over-time", "pool neighbouring time points where they agree", **_ON)
    add("--fast", "no learned step: about half the time, but faint spots are flattened", **_ON)
    add("--hot-pixels", "replace hot pixels first", **_ON)
    add = _adder(parser.add_argument_group("method"))
    add("--method", "the solver; default: bcaf", choices=("bcaf", "bca"))
    add("--no-refine", "skip the Wiener refinement", dest="refine", action="store_false")
    add("--lambda1", "with --lambda2: solve the TV-IC model as written", type=_number)
    add("--lambda2", "the weight of its Poisson term", type=_number)
    add("--iterations", "of the solver; with --tol, the most", type=_whole, metavar="N")
    add("--tol", "stop when an iteration changes a tile by this fraction", type=_number)
    sizes = {"type": _list_of(_whole), "metavar": "Z,Y,X"}
    add("--tile", "tile size in pixels, or one number for all axes", **sizes)
    add("--halo", "overlap; default: the method's reach", **sizes)
    add("--blend", "cross-fade; default: only if the halo is short", **sizes)


def _add_machine(parser: argparse.ArgumentParser) -> None:
    add = _adder(parser.add_argument_group("machine"))
    add("--workers", "default: the CPUs that this process may use", type=_whole, metavar="N")
    add("--memory", "peak memory of the whole job; on a cluster, of each worker", metavar="2GB")


def _add_job(parser: argparse.ArgumentParser) -> None:
    for add_flags in (_add_selection, _add_noise, _add_result, _add_machine):
        add_flags(parser)
    add = _adder(parser.add_argument_group("job"))
    add("--scheduler", "threads (default), processes, an address or a scheduler file")
    add("--wait", "for a cluster that has no workers; default: 60", type=_number, metavar="SECONDS")
    add("--part", "do share I of N, for a job array", metavar="I/N")
    add("--ome-version", "0.5 (default) is Zarr v3, and 0.4 is Zarr v2", choices=("0.5", "0.4"))
    add("--keep-z", "all z planes in every level, for vizarr and Viv", **_ON)
    add("--dry-run", "print the plan and write nothing", **_ON)
    add("--overwrite", "replace an image once the new one is complete", **_ON)
    add("--json", "print the report as JSON", **_ON)
    add("--quiet", "no progress bar and no summary", **_ON)
