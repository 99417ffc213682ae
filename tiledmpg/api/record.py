"""The description of a job, which is stored at its start and becomes the output's provenance."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

from tiledmpg import __version__
from tiledmpg.aliases import Json
from tiledmpg.api.map_files import MAP_NAMES
from tiledmpg.api.request import Request
from tiledmpg.api.settings import Setup, set_up
from tiledmpg.api.shared_maps import SharedMaps
from tiledmpg.api.survey import Survey
from tiledmpg.formats.layout import Kind, Layout, Part, Shrunk, lay_out
from tiledmpg.formats.location import Location
from tiledmpg.formats.written import WrittenPixels
from tiledmpg.jobs.ledger import FORMAT_VERSION
from tiledmpg.jobs.operations import Operation, RunTiles, Shrink
from tiledmpg.jobs.window import Stage
from tiledmpg.noise.model import NoiseModel


@dataclass(frozen=True)
class Order:
    """A request, the kind of output that is wanted, and the state of the input's files."""

    request: Request
    kind: Kind
    ome_version: str
    fingerprint: Json

    def identity(self) -> Json:
        """What must be the same for a run to continue another."""
        image = self.request.image
        options = {**self.request.describe(), "output": self.kind, "ome_version": self.ome_version}
        described = {"shape": list(image.pixels.shape), "dtype": image.pixels.dtype.name}
        return {
            "options": options,
            "input": {**described, "images": len(self.request.dataset.images)},
        }

    def difference(self, record: Json) -> str | None:
        """How this differs from a stored job in its options or its input's form, if it does."""
        stored = {**record, "options": _options_of(record)}
        for section, values in self.identity().items():
            for name, value in values.items():
                if (before := stored[section][name]) != value:
                    subject = f"the input's {name}" if section == "input" else name
                    return (
                        f"{subject} was {json.dumps(before):.160} and is now "
                        f"{json.dumps(value):.160}"
                    )
        return None

    def new_record(self) -> Json:
        """Sample the input, and resolve every setting."""
        surveys = self.request.surveys()
        return self.record_of(
            surveys, set_up(self.request.dataset.images, surveys, self.request.options)
        )

    def record_of(self, surveys: Sequence[Survey], setups: Mapping[str, Setup]) -> Json:
        """The record of a job whose settings are resolved."""
        request = self.request
        distinct = list({id(setup): setup for setup in setups.values()}.values())
        record = {
            "format": FORMAT_VERSION,
            "version": __version__,
            "source": _without_secrets(str(request.source)),
            **self.identity(),
            "fingerprint": self.fingerprint,
            "setups": [setup.to_json() for setup in distinct],
            "images": {path: distinct.index(setup) for path, setup in setups.items()},
            "contrast": [survey.contrast() for survey in surveys],
            "warnings": request.notices(surveys),
        }
        layout = self.layout(record)
        record["warnings"] += self._left_behind(layout)
        record["grids"] = [part.array.grid for part in layout.parts]
        paths = (*layout.groups, *layout.companions, *(part.array.path for part in layout.parts))
        record["names"] = sorted({path.partition("/")[0] for path in paths} - {""})
        record["id"] = hashlib.sha256(json.dumps(record).encode()).hexdigest()[:16]
        stored: Json = json.loads(json.dumps(record))
        return stored

    def layout(self, record: Json) -> Layout:
        """The output that a record describes."""
        shards = {
            path: record["setups"][index]["shard"] for path, index in record["images"].items()
        }
        request = self.request
        return lay_out(
            request.dataset, self.kind, self.ome_version, request.dtype, shards, record["contrast"]
        )

    def _left_behind(self, layout: Layout) -> list[str]:
        if layout.displaced:
            return [
                f"the input also holds {layout.displaced!r:.200}, which its metadata does not "
                "list. That is not copied, since the result needs the name"
            ]
        image = self.request.image
        names = [*(f"labels/{name}" for name in image.labels), *image.companions]
        if self.kind != "ome-tiff" or not names:
            return []
        return [
            f"OME-TIFF cannot hold the input's labels and tables {names}; "
            "write OME-Zarr to keep them"
        ]


def _options_of(record: Json) -> Json:
    """A record's options as this release gives them. Format 1 lacks some, and parts of a model."""
    options = {"rounding": "auto", **dict.fromkeys(MAP_NAMES), **record["options"]}
    if models := options["noise"]:
        options["noise"] = json.loads(json.dumps([asdict(NoiseModel(**m)) for m in models]))
    return options


def stages_of(
    record: Json, layout: Layout, root: Location, maps: SharedMaps | None = None
) -> list[Stage]:
    """How each array of the output is made. `maps` are needed only to run or plan the stages."""
    setups = [Setup.from_json(setup, maps) for setup in record["setups"]]

    def stage(number: int, part: Part) -> Stage:
        if isinstance(part.origin, Shrunk):
            finer, factors, averaged = part.origin
            return Stage(
                number,
                part.array,
                WrittenPixels.of(finer, root),
                Shrink(finer.shape, factors, averaged),
                part.phase,
            )
        if part.image is None:
            return Stage(number, part.array, part.origin, Operation())
        setup = setups[record["images"][part.image]]
        return Stage(
            number, part.array, part.origin, RunTiles(setup.grid, setup.denoiser, part.array.dtype)
        )

    return [stage(number, part) for number, part in enumerate(layout.parts)]


def _without_secrets(url: str) -> str:
    """A URL without its password or signed query, since provenance travels with the image."""
    scheme, separator, rest = url.partition("://")
    host, slash, path = rest.partition("/")
    return (
        f"{scheme}://{host.rpartition('@')[2]}{slash}{path.partition('?')[0]}" if separator else url
    )
