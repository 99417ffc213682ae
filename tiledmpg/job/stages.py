"""From an input to its settings, and from those to the output's arrays and how each is made."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tiledmpg import __version__
from tiledmpg.engine.operations import Operation, RunTiles, Shrink
from tiledmpg.engine.window import Stage
from tiledmpg.image.image import Dataset
from tiledmpg.job.input import Input
from tiledmpg.job.messages import fit_warnings
from tiledmpg.job.record import Record
from tiledmpg.job.same_input import description_of, patches_of
from tiledmpg.noise.fit import NoiseFit
from tiledmpg.settings.denoiser import Denoiser
from tiledmpg.settings.options import Options
from tiledmpg.settings.setups import Setup, recipes_of, with_fractions
from tiledmpg.settings.tuner import Tuner
from tiledmpg.storage.location import Location
from tiledmpg.writers.layout import Form, Layout, Level, lay_out
from tiledmpg.writers.stored_array import StoredArray
from tiledmpg.writers.table import FILE_FORMATS
from tiledmpg.writers.written import WrittenPixels


class SetSetups(NamedTuple):
    """Those of the images that share their noise, and their type if floats may take its place."""

    setups: dict[str, Setup]
    whole_dtype: str | None
    takes_floats: bool

    @classmethod
    def of(cls, tuner: Tuner, strength: float | None = None) -> "SetSetups":
        """Without the tuner's samples, which are too large to keep for many series."""
        dtype = tuner.stated_dtype.name if tuner.may_take_floats else None
        return cls(tuner.setups(strength), dtype, tuner.takes_floats)


def in_one_dtype(sets: Sequence[SetSetups]) -> dict[str, Setup]:
    """Each image's setup. If one series takes floats, so do all that have its type."""
    replaced = {each.whole_dtype for each in sets if each.takes_floats}
    setups: dict[str, Setup] = {}
    for own, dtype, takes_floats in sets:
        if dtype in replaced and not takes_floats:
            changed = {id(setup): with_fractions(setup) for setup in own.values()}
            own = {path: changed[id(setup)] for path, setup in own.items()}
        setups |= own
    return setups


def new_record(source: Input) -> tuple[Record, Layout]:
    """Sample the input, and resolve every setting. A plate's layout is too slow to make twice."""
    options = source.options
    sets: list[SetSetups] = []
    fits: list[NoiseFit] = []
    contrast: list[tuple[float, float]] = []
    for tuner in source.tuners():
        fits += (survey.fit for survey in tuner.surveys)
        contrast += (survey.contrast() for survey in tuner.surveys)
        sets.append(SetSetups.of(tuner))
    setups = in_one_dtype(sets)
    distinct = tuple({id(setup): setup for setup in setups.values()}.values())
    layout = layout_of(source, setups, contrast)
    arrays = [level.array for level in layout.levels]
    warnings = fit_warnings(fits, options, source.channels, recipes_of(distinct))
    record = Record(
        version=__version__,
        source=source.name,
        options=options,
        guess=source.guess,
        guessed_axes=source.image.guessed,
        input=source.form,
        fingerprint=source.fingerprint,
        description=description_of(source),
        patches=patches_of(source),
        setups=distinct,
        images={path: distinct.index(setup) for path, setup in setups.items()},
        contrast=tuple(contrast),
        warnings=(*source.warnings, *warnings, *_left_behind(source.dataset, layout)),
        grids=tuple(array.grid for array in arrays),
        labels=tuple(layout.labels),
    )
    return record.identified(), layout


def layout_of(
    source: Input, setups: Mapping[str, Setup], contrast: Sequence[Sequence[float]]
) -> Layout:
    """The output for each image's setup."""
    options = source.options
    forms = {
        path: Form(
            source.dtype_of(path, each),
            each.shard,
            contrast[each.first_channel :][: len(each.channels)],
            # Formats 1 to 4 have no dtype, and one size of shard.
            is_widened=each.dtype is not None
            and np.dtype(each.dtype).itemsize > source.dataset.images[path].pixels.dtype.itemsize,
        )
        for path, each in setups.items()
    }
    layout = Layout(options.output, options.ome_version, options.keep_z, options.compact)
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
