"""The command's arguments. Each flag's `dest` is the name of its Python option."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from tiledmpg._version import __version__
from tiledmpg.core.errors import InputError
from tiledmpg.core.redaction import Url

T = TypeVar("T")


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
    """The command and its options."""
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
    parser = _Parser(
        prog="tiledmpg",
        description="Remove mixed Poisson-Gaussian noise from images of any size.",
        epilog=(
            "Exit codes: 0 complete, 1 failed or unfinished, 2 bad input or usage, 130 interrupted."
        ),
    )
    parser.add_argument("--version", action="version", version=f"tiledmpg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )

    denoise = command("denoise", "denoise an image; the same command again resumes it")
    _add_input(denoise)
    denoise.add_argument(
        "target", metavar="OUT", help="a Zarr folder, .ome.zarr, or .tif for OME-TIFF"
    )
    _add_noise(denoise)
    _add_result(denoise, _number)
    _add_job(denoise)

    batch = command("batch", "denoise many files; the same command again does what is missing")
    batch.add_argument(
        "sources",
        metavar="IN",
        nargs="+",
        help="a file, a Zarr folder, a quoted glob, or @list.txt",
    )
    batch.add_argument(
        "--out", dest="folder", required=True, help="gets the outputs and a table of results"
    )
    batch.add_argument("--suffix", help="ends each output's name; default: .ome.zarr")
    batch.add_argument(
        "--noise-from",
        choices=("each", "shared"),
        help="each (default), or one noise model and strength for all, to compare them",
    )
    _add_selection(batch)
    _add_noise(batch)
    _add_result(batch, _number)
    _add_job(batch)

    estimate = command("estimate", "fit the noise model of each channel")
    _add_input(estimate)
    _add_noise(estimate, from_file=False)
    estimate.add_argument(
        "--json",
        nargs="?",
        const="-",
        metavar="FILE",
        help="print what --noise reads, or write it to FILE",
    )

    preview = command("preview", "show before and after on a few crops, in seconds")
    _add_input(preview, region="show this part, or the middle 64 x 512 x 512 pixels of it")
    preview.add_argument("picture", metavar="OUT.png", help="the picture to write")
    _add_noise(preview)
    _add_result(preview, _list_of(_number))
    _add_machine(preview)
    preview.add_argument(
        "--overwrite", action="store_true", help="replace a PNG that is not a preview"
    )

    status = command("status", "say how far a job or a batch has come")
    status.add_argument(
        "target", metavar="OUT", help="a denoise command's output, or a batch's folder"
    )
    status.add_argument(
        "--json", action="store_true", help="print done, total and complete as JSON"
    )

    demo = command("demo", "make a noisy volume, denoise it from disk to disk, and show the result")
    demo.add_argument(
        "folder", metavar="DIR", nargs="?", default="tiledmpg-demo", help="default: tiledmpg-demo"
    )
    return parser


def _add_input(parser: argparse.ArgumentParser, region: str = "only this part") -> None:
    parser.add_argument(
        "source",
        metavar="IN",
        help=(
            "Zarr, OME-Zarr, .ozx, N5, TIFF, SVS, PNG, .npy, HDF5, ND2, CZI, LIF, DeltaVision, "
            "MRC, Micro-Manager's datasets, a folder or glob of planes, or what bioio reads"
        ),
    )
    _add_selection(parser, region)


def _add_selection(parser: argparse.ArgumentParser, region: str = "only this part") -> None:
    add = parser.add_argument_group("input").add_argument
    add("--axes", help="letters from tczyx; default: the file's, or its name's, or a guess")
    add(
        "--spacing", type=_list_of(_number), metavar="Z,Y,X", help="voxel size; default: the file's"
    )
    add("--series", help="which image or position of the file, by number from 0 or by name; or all")
    add(
        "--channels",
        type=_list_of(str),
        metavar="0,2",
        help="which channels, by number from 0 or by name",
    )
    add("--region", metavar="z=0:50,y=0:512", help=region)
    add(
        "--nodata",
        type=_nodata,
        metavar="VALUE",
        help="the value of padding, auto (default) or none",
    )
    add(
        "--forbidden-is-absent",
        action="store_true",
        help="take a chunk as empty if a server refuses it as it does any file that it lacks",
    )


def _add_noise(parser: argparse.ArgumentParser, from_file: bool = True) -> None:
    add = parser.add_argument_group(
        "noise", "In the image's units. What is left out is fitted."
    ).add_argument
    add("--gain", type=_number, help="counts for each photon")
    add("--offset", type=_number, help="the value of a pixel that got no light")
    add("--read-noise", type=_number, help="the standard deviation of such a pixel")
    if from_file:
        add("--noise", metavar="FILE", help="a model for each channel, from estimate --json")
        add = parser.add_argument_group(
            "camera", "Image files of the frame's (y, x) shape."
        ).add_argument
        add("--offset-map", metavar="FILE", help="each pixel's value without light")
        add("--variance-map", metavar="FILE", help="each pixel's variance without light")
        add("--gain-map", metavar="FILE", help="each pixel's counts for a photon")
        add("--dark", metavar="FILE", help="frames without light, for the first two maps")


def _add_result(parser: argparse.ArgumentParser, strength: Callable[[str], Any]) -> None:
    add = parser.add_argument_group("result").add_argument
    several = "" if strength is _number else "; 0.5,1,2 sets them side by side"
    add(
        "--strength",
        type=strength,
        help=f"1 is the automatic choice, and larger is smoother{several}",
    )
    add(
        "--dtype",
        help="of the output. auto (default) is the input's, or float32 where whole numbers cannot "
        "hold the result; input always keeps the type; or name one",
    )
    add(
        "--rounding",
        choices=("auto", "nearest", "dither"),
        help="to whole numbers; auto (default) dithers where nearest would bias",
    )
    add(
        "--compact",
        action="store_true",
        help="a far smaller output, with only the precision that the noise justifies",
    )
    add("--over-time", action="store_true", help="pool neighbouring time points where they agree")
    add("--hot-pixels", action="store_true", help="replace hot pixels first")
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=("bcaf", "bca"), help="the solver; default: bcaf")
    add("--no-refine", dest="refine", action="store_false", help="skip the Wiener refinement")
    add("--lambda1", type=_number, help="with --lambda2: solve the TV-IC model as written")
    add("--lambda2", type=_number, help="the weight of its Poisson term")
    add("--iterations", type=_whole, metavar="N", help="of the solver; with --tol, the most")
    add("--tol", type=_number, help="stop when an iteration changes a tile by this fraction")
    add(
        "--tile",
        type=_list_of(_whole),
        metavar="Z,Y,X",
        help="tile size in pixels, or one number for all axes",
    )
    add(
        "--halo",
        type=_list_of(_whole),
        metavar="Z,Y,X",
        help="overlap; default: the method's reach",
    )
    add(
        "--blend",
        type=_list_of(_whole),
        metavar="Z,Y,X",
        help="cross-fade; default: only if the halo is short",
    )


def _add_machine(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("machine").add_argument
    add("--workers", type=_whole, metavar="N", help="default: the CPUs that this process may use")
    add(
        "--memory", metavar="2GB", help="peak memory of the whole job; on a cluster, of each worker"
    )


def _add_job(parser: argparse.ArgumentParser) -> None:
    _add_machine(parser)
    add = parser.add_argument_group("job").add_argument
    add("--scheduler", help="threads (default), processes, an address or a scheduler file")
    add(
        "--wait",
        type=_number,
        metavar="SECONDS",
        help="for a cluster that has no workers; default: 60",
    )
    add("--part", metavar="I/N", help="do share I of N, for a job array")
    add(
        "--ome-version", choices=("0.5", "0.4"), help="0.5 (default) is Zarr v3, and 0.4 is Zarr v2"
    )
    add("--keep-z", action="store_true", help="all z planes in every level, for vizarr and Viv")
    add("--dry-run", action="store_true", help="print the plan and write nothing")
    add("--overwrite", action="store_true", help="replace an image once the new one is complete")
    add("--json", action="store_true", help="print the report as JSON")
    add("--quiet", action="store_true", help="no progress bar and no summary")
