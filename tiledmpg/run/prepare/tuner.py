"""Resolve all that is automatic, once, for each kind of image."""

import functools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiledmpg.core.values import Array, DType
from tiledmpg.io.image.axes import Axes
from tiledmpg.io.image.image import RGB, Image
from tiledmpg.method.noise.model import is_silent
from tiledmpg.method.noise.noisy_pixels import mending_bias
from tiledmpg.method.options import MethodOptions
from tiledmpg.method.recipe import Recipe
from tiledmpg.method.tune.correction import with_correction
from tiledmpg.method.tune.precision import compacted, lose_by_rounding, rounding_for
from tiledmpg.method.tune.search import (
    Geometry,
    Hyperparameters,
    SharedChannel,
    recipe_for,
    restrained,
    tune,
    usual_recipe,
)
from tiledmpg.run.input.source import FLOATS, channel_count, stated_dtype
from tiledmpg.run.options.groups import Options
from tiledmpg.run.prepare.setups import (
    INTERLEAVED_CHANNELS,
    Setup,
    coupling_of,
    is_always_exact,
    recipe_in_floats,
    setup_of,
)
from tiledmpg.run.prepare.survey import Survey, Timing, settle_timing, survey_channel

_BRIGHT_COLOUR = 30
_LARGEST_WITH_FRACTIONS = 2**18  # float32 has six bits left for them


class _Found(NamedTuple):
    """A channel's recipe without its smoothing, its mended crops, and what they showed."""

    base: Recipe
    crops: list[Array]
    parameters: Hyperparameters
    timing: Timing


class Tuner:
    """Sets up images that share their noise, for any strength. Each channel is sampled once."""

    def __init__(
        self, images: Mapping[str, Image], options: Options, first_channel: int = 0
    ) -> None:
        self.images, self._options, self.first_channel = images, options, first_channel
        self._surveys: dict[int, Survey] = {}
        self._needs: dict[int, bool] = {}
        self._searched: dict[tuple[int, Axes, Geometry], _Found] = {}
        self._tuned: dict[tuple[int, Axes, Geometry, bool], _Found] = {}
        self._found: dict[tuple[int, Axes, Geometry], _Found] = {}

    @property
    def surveys(self) -> list[Survey]:
        return [self.survey(channel) for channel in range(channel_count(self.images))]

    @functools.cached_property
    def stated_dtype(self) -> DType:
        return stated_dtype(self.images.values(), self._options)

    @functools.cached_property
    def may_take_floats(self) -> bool:
        """Whether the type is ours to choose, and float32 would hold the fractions."""
        dtype = self.stated_dtype
        if dtype.kind == "f" or not self._options.output.may_choose_floats:
            return False
        surveys = self.surveys if dtype.itemsize > 2 else ()
        crops = (crop for survey in surveys for crop in survey.pixels)
        return all(np.abs(crop, dtype=float).max() <= _LARGEST_WITH_FRACTIONS for crop in crops)

    @functools.cached_property
    def takes_floats(self) -> bool:
        """Whether the results are floats in place of the input's whole numbers."""
        if not self.may_take_floats:
            return False
        if self._options.batch.shared:
            return self._options.batch.shared_dtype == FLOATS.name
        return any(map(self._needs_fractions, range(channel_count(self.images))))

    @property
    def dtype(self) -> DType:
        return FLOATS if self.takes_floats else self.stated_dtype

    def setups(self, strength: float | None = None, only: int | None = None) -> dict[str, Setup]:
        """Each image's setup, by default at the options' strength. Fields that are alike share one.

        One that need be right for `only` one channel spares sampling the rest, where it can.
        """
        options = self._options
        method = replace(options.method, strength=strength or options.method.strength)

        def setup(axes: Axes, geometry: Geometry) -> Setup:
            recipe = functools.partial(self._recipe, axes=axes, geometry=geometry, method=method)
            if only is not None and is_always_exact(options):
                recipes = (recipe(only),) * axes.size("c")
            else:
                recipes = tuple(map(recipe, range(axes.size("c"))))
            made = setup_of(axes, recipes, options)
            return replace(made, first_channel=self.first_channel, dtype=self.dtype.name)

        kinds = {path: self._kind(image) for path, image in self.images.items()}
        made = {kind: setup(*kind) for kind in dict.fromkeys(kinds.values())}
        return {path: made[kind] for path, kind in kinds.items()}

    def to_share(self, channel: int) -> SharedChannel:
        found, fit = self._find(channel, *self._usual_kind(channel)), self.survey(channel).fit
        needs = self._needs_fractions(channel)
        return SharedChannel(fit.model, found.parameters, found.timing.pooling, fit.warnings, needs)

    def survey(self, channel: int) -> Survey:
        """A channel's survey. If a colour has no noise to remove, the others are left too."""
        own = self._own_survey(channel)
        colours = map(self._own_survey, self._colours(channel))
        clean = (each for each in colours if is_silent(each.fit.model) and each.varies)
        return replace(own, fit=next(clean, own).fit)

    def _own_survey(self, channel: int) -> Survey:
        if channel not in self._surveys:
            self._surveys[channel] = survey_channel(self.images, channel, self._options)
        return self._surveys[channel]

    def _colours(self, channel: int) -> Sequence[int]:
        """Red, green and blue if it is one of them, and otherwise itself."""
        is_colour = channel < len(RGB) and all(map(_has_colours, self.images.values()))
        return range(len(RGB)) if is_colour else [channel]

    def _kind(self, image: Image) -> tuple[Axes, Geometry]:
        return image.axes, Geometry(coupling_of(image, self._options), image.axes.volume_shape[0])

    def _usual_kind(self, channel: int) -> tuple[Axes, Geometry]:
        having = (image for image in self.images.values() if channel < image.axes.size("c"))
        return statistics.mode(map(self._kind, having))

    def _needs_fractions(self, channel: int) -> bool:
        """Whether whole numbers cannot hold a channel's result. Pictures and unchanged ones can."""
        if channel not in self._needs:
            survey, where = self.survey(channel), (channel, *self._usual_kind(channel))
            noise = survey.fit.model

            def tuned() -> tuple[list[Array], Recipe]:
                base, crops, parameters, _ = self._search(*where)
                # The error of the model as written is not known, so the default's stands in.
                if self._options.method.is_as_written:
                    return crops, usual_recipe(crops, base, where[2], parameters.ceiling)
                method = self._options.method.for_trials
                return crops, recipe_for(base, where[2], method, parameters)

            self._needs[channel] = (
                not (self.stated_dtype.kind == "f" or is_silent(noise) or self._is_picture(channel))
                and lose_by_rounding(survey.sample().crops, noise, tuned, self._options.method)
                and self._tune(*where, in_floats=True).parameters.restraint.strength > 0
            )
        return self._needs[channel]

    def _is_picture(self, channel: int) -> bool:
        """Whether it is a colour of an RGB image. An array cannot say so, but a slide is bright."""
        if len(colours := self._colours(channel)) == 1:
            return False
        if all(image.is_rgb for image in self.images.values()):
            return True
        has_8_bits = all(image.pixels.dtype == np.uint8 for image in self.images.values())
        return has_8_bits and any(self.survey(c).contrast()[1] > _BRIGHT_COLOUR for c in colours)

    def _find(self, channel: int, axes: Axes, geometry: Geometry) -> _Found:
        """Colours that are pooled over time take the least of their shares of the correction."""
        own = self._timed(channel, axes, geometry)
        if not (pooling := own.timing.pooling) or not pooling.frames:
            return own
        others = (self._timed(c, axes, geometry).timing.pooling for c in self._colours(channel))
        share = min(each.share for each in others if each and each.frames)
        return own._replace(timing=own.timing._replace(pooling=replace(pooling, share=share)))

    def _timed(self, channel: int, axes: Axes, geometry: Geometry) -> _Found:
        """Colours share their gentlest hyperparameters, since unlike smoothing fringes edges."""
        if (known := self._found.get((channel, axes, geometry))) is not None:
            return known
        options = self._options
        in_floats = options.output.may_choose_floats and self._needs_fractions(channel)
        own = self._tune(channel, axes, geometry, in_floats)
        colours = (self._tune(each, axes, geometry, in_floats) for each in self._colours(channel))
        candidates = [each.parameters for each in colours if not is_silent(each.base.noise)]
        parameters = replace(
            min(candidates, key=lambda each: each.boldness, default=own.parameters),
            level=own.parameters.level,
            ceiling=own.parameters.ceiling,
            share=min((each.share for each in candidates), default=0.0),
        )
        tuned = recipe_for(own.base, geometry, options.method.for_trials, parameters)
        timing = settle_timing(self.images, self.survey(channel), channel, axes, tuned, options)
        found = own._replace(parameters=parameters, timing=timing)
        return self._found.setdefault((channel, axes, geometry), found)

    def _tune(self, channel: int, axes: Axes, geometry: Geometry, in_floats: bool) -> _Found:
        """The search's result, held back as far as the checks demand, and then corrected."""
        key, options = (channel, axes, geometry, in_floats), self._options
        if key not in self._tuned:
            found = self._search(channel, axes, geometry)
            if not options.batch.shared:
                dtype = FLOATS if in_floats else self.stated_dtype
                trial = self.survey(channel).sample(), found.base, geometry, options.method, dtype
                parameters = with_correction(restrained(found.parameters, *trial), *trial)
                found = found._replace(parameters=parameters)
            self._tuned[key] = found
        return self._tuned[key]

    def _search(self, channel: int, axes: Axes, geometry: Geometry) -> _Found:
        """One channel by itself, and one time point at a time."""
        if (known := self._searched.get((channel, axes, geometry))) is not None:
            return known
        options, survey = self._options, self.survey(channel)
        noise, sample, ceiling = survey.fit.model, survey.sample(), survey.fit.ceiling
        crops = sample.mended(noise)
        base = Recipe(noise, survey.padding, options.method.hot_pixels, has_maps=bool(survey.maps))
        base = replace(base, bias_correction=mending_bias(*sample, noise))
        if options.batch.shared:
            parameters = replace(options.batch.shared[channel].parameters, ceiling=ceiling)
        else:
            pixels = len(self.images) * math.prod(axes.shape) // axes.size("c")
            parameters = tune(crops, base, geometry, options.method, pixels, ceiling)
        self._searched[channel, axes, geometry] = found = _Found(base, crops, parameters, Timing())
        return found

    def _recipe(
        self, channel: int, axes: Axes, geometry: Geometry, method: MethodOptions
    ) -> Recipe:
        options = self._options
        base, crops, parameters, timing = self._find(channel, axes, geometry)
        recipe = recipe_for(replace(base, **timing._asdict()), geometry, method, parameters)
        asked = options.output.rounding
        rounding = rounding_for(crops, recipe, geometry.planes, asked, self.stated_dtype)
        rounding = replace(rounding, needs_fractions=self._needs_fractions(channel))
        recipe = replace(recipe, rounding=rounding)
        if self.takes_floats:  # in a batch, also because other files have floats
            shared = options.batch.shared
            is_dim = not shared or any(each.needs_fractions for each in shared)
            recipe = recipe_in_floats(recipe, is_dim)
        return compacted(crops, recipe) if options.output.compact else recipe


def _has_colours(image: Image) -> bool:
    """An array cannot say so, but has them along its last axis."""
    axes = image.axes
    is_interleaved = axes.letters.endswith("c") and axes.size("c") <= INTERLEAVED_CHANNELS
    return axes.size("c") >= len(RGB) and (image.is_rgb or is_interleaved)
