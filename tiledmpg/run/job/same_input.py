"""Whether an input is the one that a record is of. That takes evidence, not a lack of it.

Its files' fingerprint settles most cases. Where that cannot, pixels are compared: first a few
patches, and then all that the job has read.
"""

import contextlib
from collections.abc import Iterator, Sequence

from tiledmpg._version import __version__
from tiledmpg.core.boxes import box_at
from tiledmpg.core.text import digest
from tiledmpg.core.values import Box
from tiledmpg.engine.ledger.receipts import Ledger, crc32
from tiledmpg.engine.plan import check_chunks_fit, plan_stages
from tiledmpg.engine.pools.pool import Pool
from tiledmpg.engine.recheck import changed_input, input_checksum
from tiledmpg.engine.run import INPUT_WAS_UNREADABLE
from tiledmpg.engine.window import Stage
from tiledmpg.io.image.image import Image
from tiledmpg.io.image.pixels import read_input
from tiledmpg.io.readers.opening import path_inside
from tiledmpg.io.storage.faults import DamagedError, reading
from tiledmpg.run.input.source import Input
from tiledmpg.run.job.migration import stores_identity
from tiledmpg.run.job.record import Record

_PATCHES, _PATCH_SIDE = 5, 32
_CHANGED = "the input has changed, or is another, since it was read from {}"


def description_of(source: Input) -> str:
    """A digest of what the input says of its pixels, which may lie in files of its own."""
    said = [(i.calibration, i.channels, i.attributes) for i in source.dataset.images.values()]
    return digest(said, default=str, skipkeys=True)


def patches_of(source: Input) -> tuple[int | None, ...]:
    """Checksums along the input's diagonal; None for damage."""
    return tuple(_patch_checksums(source))


def has_other_patches(source: Input, record: Record) -> bool:
    """Whether the input differs in one that the record has."""
    pairs = zip(record.patches, _patch_checksums(source), strict=False)
    return any(None not in (before, now) and before != now for before, now in pairs)


def is_vouched_for(source: Input, record: Record) -> bool:
    """Whether the files alone show that it is the record's input."""
    before, now = record.fingerprint, source.fingerprint
    if path_inside(record.source) != path_inside(source.name):
        return False  # one file may hold several images
    if now.vouches_for(before):
        return True
    # Earlier releases stored no identity. The same path with the same stamps is the next best.
    has_evidence = stores_identity(record.format) or before.identity or (before.whole and now.whole)
    is_unmoved = (before.stamps, record.source) == (now.stamps, source.name)
    return not has_evidence and now.is_identified and is_unmoved


def change_since_completion(
    source: Input, provenance: Record, stages: Sequence[Stage], pool: Pool
) -> str | None:
    """Why a finished output is not of this input, if it is not, or cannot be shown to be."""
    before, now = provenance.fingerprint, source.fingerprint
    changed = _CHANGED.format(provenance.source)
    if _is_described_otherwise(source, provenance):
        return changed
    if is_vouched_for(source, provenance):
        return None
    if before.content != now.content and (now.is_identified or before.whole or now.whole):
        return changed
    if provenance.input_checksum is None:
        return (
            f"tiledmpg {provenance.version} stored nothing to show whether this input is the one "
            f"that it read from {provenance.source}"
        )
    plans = plan_stages(stages, pool.capacity())
    if has_other_patches(source, provenance):
        return changed
    return None if input_checksum(plans) == provenance.input_checksum else changed


def change_since_start(
    source: Input, record: Record, stages: Sequence[Stage], ledger: Ledger, pool: Pool
) -> str | None:
    """Why an unfinished job is not of this input. Its receipts have checksums of what it read."""
    changed = _CHANGED.format(record.source)
    if _is_described_otherwise(source, record):
        return changed
    before, now = record.fingerprint, source.fingerprint
    # A small input may have been changed while the job ran, and restored since.
    if is_vouched_for(source, record) and before.stamps == now.stamps:
        return None
    # An earlier release may have listed the same input's files otherwise.
    is_same_path = record.source == source.name
    is_relisted = record.version != __version__ and is_same_path and not before.whole
    is_unread = now.lacks_access and before.stamps == now.stamps
    may_differ = is_relisted or is_unread or ledger.has_mark(INPUT_WAS_UNREADABLE)
    if before.content != now.content and not may_differ:
        return changed
    check_chunks_fit(source.pixels, pool.capacity())
    if has_other_patches(source, record):
        return changed
    region = changed_input(stages, ledger)
    return region and f"the input has changed within {region}, or is another"


def _is_described_otherwise(source: Input, record: Record) -> bool:
    """Another release may read more of the same files."""
    return record.version == __version__ and record.description not in ("", description_of(source))


def _patch_checksums(source: Input) -> Iterator[int | None]:
    images = list(source.dataset.images.values())
    for number in range(_PATCHES):
        share = (number + 0.5) / _PATCHES
        image, checksum = images[int(share * len(images))], None
        with reading(source.name), contextlib.suppress(DamagedError):
            checksum = crc32(read_input(image.pixels, _patch(image, share)))
        yield checksum


def _patch(image: Image, share: float) -> Box:
    sizes = image.axes.sizes
    sides = {a: min(size, _PATCH_SIDE if a in "yx" else 1) for a, size in sizes.items()}
    starts = (min(int(share * size), size - sides[a]) for a, size in sizes.items())
    return box_at(starts, sides.values())
