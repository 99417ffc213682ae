"""From an input to its job's record, and from that to the output's arrays and how each is made."""

from collections.abc import Mapping, Sequence

from tiledmpg._version import __version__
from tiledmpg.engine.operations import Operation, RunTiles, Shrink
from tiledmpg.engine.window import Stage
from tiledmpg.io.image.image import Dataset
from tiledmpg.io.storage.location import Location
from tiledmpg.io.writers.formats import FILE_FORMATS
from tiledmpg.io.writers.layout import Form, Layout, Level, lay_out
from tiledmpg.io.zarr.stored_array import StoredArray, WrittenPixels
from tiledmpg.run.input.source import Input
from tiledmpg.run.job.migration import dtype_of, is_widened
from tiledmpg.run.job.record import InputForm, Record
from tiledmpg.run.job.same_input import description_of, patches_of
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.denoiser import Denoiser
from tiledmpg.run.prepare.prepared import prepare
from tiledmpg.run.prepare.setups import Setup


def new_record(source: Input) -> tuple[Record, Layout]:
    """Sample the input, and resolve every setting. A plate's layout is too slow to make twice."""
    prepared = prepare(source)
    setups, contrast = prepared.setups, tuple(each.contrast for each in prepared.findings)
    distinct = tuple({id(setup): setup for setup in setups.values()}.values())
    layout = layout_of(source, setups, contrast)
    record = Record(
        version=__version__,
        source=source.name,
        options=source.options,
        guess=source.guess,
        guessed_axes=source.image.guessed,
        input=InputForm.of(source),
        fingerprint=source.fingerprint,
        description=description_of(source),
        patches=patches_of(source),
        setups=distinct,
        images={path: distinct.index(setup) for path, setup in setups.items()},
        contrast=contrast,
        warnings=(*source.warnings, *prepared.warnings, *_left_behind(source.dataset, layout)),
        grids=tuple(level.array.grid for level in layout.levels),
        labels=tuple(layout.labels),
    )
    return record.identified(), layout


def layout_of(
    source: Input, setups: Mapping[str, Setup], contrast: Sequence[Sequence[float]]
) -> Layout:
    output = source.options.output
    forms = {
        path: Form(
            dtype_of(source, path, each),
            each.shard,
            contrast[each.first_channel :][: len(each.channels)],
            is_widened(source, path, each),
        )
        for path, each in setups.items()
    }
    layout = Layout(source.options.output_kind, output.ome_version, output.keep_z, output.compact)
    return lay_out(layout, source.dataset, forms)


def stages_of(
    layout: Layout, setups: Mapping[str, Setup], options: Options, root: Location
) -> list[Stage]:
    """How each array of the output at `root` is made."""
    sharing: dict[int, list[str]] = {}  # fields that share a setup are planned once
    for path, setup in setups.items():
        sharing.setdefault(id(setup), []).append(path)
    tiles: dict[str, tuple[Denoiser, int]] = {}
    for paths in sharing.values():
        denoiser = Denoiser(setups[paths[0]], options, len(paths))
        tiles |= {path: (denoiser, number) for number, path in enumerate(paths)}

    def stage(number: int, level: Level) -> Stage:
        if isinstance(origin := level.origin, StoredArray):
            shrink = Shrink(origin.shape, level.factors, level.averaged)
            return Stage(number, level.array, WrittenPixels(origin, root), shrink, level.phase)
        if level.image is None:
            return Stage(number, level.array, origin, Operation())
        denoiser, image = tiles[level.image]
        operation = RunTiles(denoiser.largest_grid, denoiser, level.array.dtype, image)
        return Stage(number, level.array, origin, operation)

    return [stage(number, level) for number, level in enumerate(layout.levels)]


def _left_behind(dataset: Dataset, layout: Layout) -> list[str]:
    if layout.displaced:
        return [
            f"the input also holds {layout.displaced!r:.200}, which its metadata does not "
            "list. That is not copied, since the result needs the name"
        ]
    formats = (each for each in FILE_FORMATS if each.kind == layout.kind)
    lacks = (each.packing.left_out(image) for each in formats for image in dataset.images.values())
    return list(dict.fromkeys(text for texts in lacks for text in texts))
