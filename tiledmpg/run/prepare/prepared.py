"""The one way from an input to its setups, and to what the user must know of them."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tiledmpg.method.noise.fit import NoiseFit
from tiledmpg.method.recipe import Recipe
from tiledmpg.run.input.source import Channel, Input, channel_count
from tiledmpg.run.messages import Observer, by_channel, notes_on
from tiledmpg.run.prepare.setups import Setup, recipes_of, with_fractions
from tiledmpg.run.prepare.tuner import Tuner

_log = logging.getLogger(__name__)

_LEFT_AS_IT_IS = (
    "the image is returned unchanged, since in a trial on it even the lightest smoothing "
    "removed detail or changed the intensity"
)


class Findings(NamedTuple):
    """What a channel's sample showed: its noise, its display limits, and any cause for worry."""

    channel: Channel
    recipe: Recipe
    fit: NoiseFit
    contrast: tuple[float, float]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Prepared:
    """An input with every automatic choice made: each image's setup, by its path."""

    source: Input
    setups: dict[str, Setup]
    findings: list[Findings]

    @property
    def warnings(self) -> list[str]:
        found = {each.channel: each.warnings for each in self.findings}
        return by_channel(found, self.source.channels)

    def announce(self, observer: Observer) -> None:
        """Pass on the warnings and log the notes, for a result that has no report."""
        observer.warned(self.warnings)
        found = {each.channel: notes_on(each.recipe) for each in self.findings}
        for note in by_channel(found, self.source.channels):
            _log.info("%s.", note)


def tuners_of(source: Input) -> Iterator[Tuner]:
    """A tuner for each set of images that share their noise."""
    first_channel = 0
    for images in source.sets:
        yield Tuner(images, source.options, first_channel)
        first_channel += channel_count(images)


def prepare(
    source: Input,
    tuners: Iterable[Tuner] | None = None,
    strength: float | None = None,
    only: int | None = None,
) -> Prepared:
    """Sample, fit and tune: all channels, or `only` one.

    A caller that will ask again, as for another `strength`, keeps the `tuners` with their samples.
    Those are too large to keep for many series.
    """
    sampled, sets = {}, []
    for tuner in tuners or tuners_of(source):
        for channel in range(channel_count(tuner.images)) if only is None else [only]:
            survey = tuner.survey(channel)
            sampled[tuner.first_channel + channel] = survey.fit, survey.contrast()
        whole_dtype = tuner.stated_dtype.name if tuner.may_take_floats else None
        sets.append((tuner.setups(strength, only), whole_dtype, tuner.takes_floats))
    setups = _in_one_dtype(sets)
    recipes, findings = recipes_of(setups.values()), []
    for number, (fit, contrast) in sampled.items():
        recipe = recipes[number]
        warnings = fit.warnings if recipe.restraint.strength else (*fit.warnings, _LEFT_AS_IT_IS)
        if source.options.method.is_as_written:  # which does not use the fit
            warnings = ()
        findings.append(Findings(source.channels[number], recipe, fit, contrast, warnings))
    return Prepared(source, setups, findings)


def _in_one_dtype(sets: Sequence[tuple[dict[str, Setup], str | None, bool]]) -> dict[str, Setup]:
    """If one set of images takes floats in place of its whole dtype, so do all that have that."""
    replaced = {dtype for _, dtype, takes_floats in sets if takes_floats}
    setups: dict[str, Setup] = {}
    for own, dtype, takes_floats in sets:
        if dtype in replaced and not takes_floats:
            changed = {id(setup): with_fractions(setup) for setup in own.values()}
            own = {path: changed[id(setup)] for path, setup in own.items()}
        setups |= own
    return setups
