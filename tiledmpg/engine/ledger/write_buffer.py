"""Hold small shards and their receipts for a moment, since files are stored faster together."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from tiledmpg.core.errors import JobError
from tiledmpg.engine.ledger.receipts import Ledger, Receipt, ReceiptName, StoredFile

NOT_YET_STORED: StoredFile = (0, 0, "")

_MOST_BYTES, _MOST_SECONDS = 2**20, 0.5


class Outbox:
    """That of one task. `is_wanted` says whether the ledger still belongs to its job."""

    def __init__(self, ledger: Ledger, is_wanted: Callable[[], bool]) -> None:
        self.ledger, self._is_wanted, self._lock = ledger, is_wanted, threading.Lock()
        self._files: dict[str, Any] = {}
        self._stored: dict[str, StoredFile] = {}
        self._receipts: list[tuple[ReceiptName, Receipt]] = []
        self._bytes, self._sent = 0, time.monotonic()

    def put_files(self, files: Mapping[str, Any]) -> None:
        """Several threads of a window may do so at once."""
        with self._lock:
            self._files |= files
            self._bytes += sum(map(len, files.values()))
            due = self._take_files() if self._bytes >= _MOST_BYTES else {}
        if due:
            self.check_same_job()
            self._stored.update(self.ledger.store(due))

    def put_receipt(self, name: ReceiptName, receipt: Receipt) -> None:
        """Of a window whose files have all been put. What it says of them is filled in later."""
        self._receipts.append((name, receipt))
        if time.monotonic() - self._sent > _MOST_SECONDS:
            self.send()

    def send(self) -> None:
        """Store all files, and then the receipts."""
        receipts, self._receipts = self._receipts, []
        if receipts:
            self.check_same_job()
            self._stored.update(self.ledger.store(self._take_files()))
            # A failed store, whose error is on its way up, may have lost earlier windows' files.
            whole = [(name, receipt) for name, receipt in receipts if self._is_stored(receipt)]
            self.ledger.add([(name, self._completed(receipt)) for name, receipt in whole])
        self._sent = time.monotonic()

    def check_same_job(self) -> None:
        """Raise `JobError` if it is not."""
        if not self._is_wanted():
            raise JobError(
                f"{self.ledger.root} was removed or replaced while the job ran, or a worker cannot "
                "see it. All workers need the same paths."
            )

    def _take_files(self) -> dict[str, Any]:
        files, self._files, self._bytes = self._files, {}, 0
        return files

    def _is_stored(self, receipt: Receipt) -> bool:
        return all(key in self._stored for shard in receipt.shards for key in shard.files)

    def _completed(self, receipt: Receipt) -> Receipt:
        shards = [
            replace(shard, files={key: self._stored.pop(key) for key in shard.files})
            for shard in receipt.shards
        ]
        return replace(receipt, shards=shards)
