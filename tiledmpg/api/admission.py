"""Decide from what is at the output path whether to start, resume, replace or refuse."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from tiledmpg.aliases import Json
from tiledmpg.api.record import Order, stages_of
from tiledmpg.errors import InputError
from tiledmpg.jobs.run import INPUT_WAS_UNREADABLE, changed_input
from tiledmpg.jobs.target import Target


class Decision(NamedTuple):
    """`record` is that of the job to resume, or the provenance of the complete output."""

    action: Literal["start", "replace", "resume", "complete"]
    record: Json | None = None


@dataclass(frozen=True)
class Admission:
    """It only looks. `is_part` says that other processes run the same job."""

    order: Order
    target: Target
    overwrite: bool
    is_part: bool

    def decide(self) -> Decision:
        """Raises `InputError` if the job may not run."""
        state = self.target.state()
        if state == "other":
            raise InputError(
                f"{self.target.obstacle()} already exists and is not an image, so it is never "
                "replaced. Choose another output."
            )
        if state == "complete":
            return self._for_complete(self.target.provenance() or {})
        if state == "unfinished":
            return self._for_unfinished()
        return Decision("start") if state == "absent" else self._replace("already exists")

    def _for_complete(self, provenance: Json) -> Decision:
        reason = (
            self.order.difference(provenance)
            or self._change_since_completion(provenance)
            or self.target.damage(provenance, self.order.layout(provenance))
        )
        if reason or (self.overwrite and not self.is_part):
            return self._replace(f"already exists, and {reason}")
        return Decision("complete", provenance)

    def _for_unfinished(self) -> Decision:
        target = self.target
        if target.is_being_cleared():
            return Decision("replace")  # an earlier run was allowed to, and died doing it
        # In this order, since another run may start meanwhile, and stores its record first.
        has_work = any(target.ledger.names())
        try:
            record = target.ledger.job()
        except InputError:
            if not self.overwrite:
                raise
            return self._replace("holds a damaged job")
        if record is None and has_work:
            if target.state() != "unfinished":  # another run has completed it
                return self.decide()
            return self._replace("holds finished windows, but no record of their job")
        if not self.overwrite and target.has_other_tiff(record):
            return self._replace("already exists")
        if record is None:
            return Decision("start")
        if reason := self.order.difference(record) or self._change_since_start(record):
            return self._replace(f"holds an unfinished job, and {reason}", "Resume it as it was")
        return Decision("resume", record)

    def _replace(self, finding: str, otherwise: str = "Choose another output") -> Decision:
        location = self.target.location
        if not self.overwrite:
            raise InputError(f"{location} {finding}. {otherwise}, or replace it with --overwrite.")
        if self.is_part:
            raise InputError(
                f"With --part, the parts would delete each other's work. Remove {location} first."
            )
        if foreign := self.target.foreign_names():
            raise InputError(
                f"{location} also holds {foreign[0]!r}, which is not part of the image, so it is "
                "not replaced. Move that out, or choose another output."
            )
        return Decision("replace")

    def _change_since_completion(self, provenance: Json) -> str | None:
        before, now = provenance["fingerprint"], self.order.fingerprint
        is_copy = before["content"] == now["content"] and now["whole"]
        is_same_url = provenance["source"] == str(self.order.request.source)
        if before["stamps"] == now["stamps"] or is_copy:
            return None
        if is_same_url and self._has_chance_fingerprint(provenance):
            return None
        return (
            f"the input has changed, or was touched, since it was read from {provenance['source']}"
        )

    def _change_since_start(self, record: Json) -> str | None:
        """An unfinished job has checksums of its input, which settle what the files leave open."""
        before, now, ledger = record["fingerprint"], self.order.fingerprint, self.target.ledger
        if before["stamps"] == now["stamps"]:
            return None
        may_differ = ledger.has_mark(INPUT_WAS_UNREADABLE) or self._has_chance_fingerprint(record)
        if before["content"] != now["content"] and not may_differ:
            return f"the input has changed since it was read from {record['source']}"
        region = changed_input(stages_of(record, self.order.layout(record), ledger.root), ledger)
        return region and f"the input has changed within {region}"

    def _has_chance_fingerprint(self, record: Json) -> bool:
        """0.1.0 took only the links of a web server's folders, and in no fixed order."""
        is_web = record["source"].startswith(("http://", "https://"))
        return is_web and record["version"] == "0.1.0" and self.order.request.source.is_folder()
