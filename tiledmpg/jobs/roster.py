"""Which of a cluster's workers may be used. Another version of tiledmpg may give other pixels."""

import asyncio
import concurrent.futures
import contextlib
import logging
import pkgutil
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any

import tiledmpg

_log = logging.getLogger(__name__)

_WORKERS_NAMED = 8


class Roster:
    """The driver's thread updates it, and never waits for a worker that may have died.

    The client's thread reads `chosen` and calls `has_any` and `doubt`.

    Attributes:
        threads: Of all workers that are not known to be unfit.
        unfit: Each such worker's name and what it has, by address.
        chosen: The addresses to send windows to; None while any worker will do.
    """

    def __init__(self) -> None:
        self.threads = 0
        self.unfit: dict[str, str] = {}
        self.chosen: list[str] | None = None
        self._fit: frozenset[str] = frozenset()
        self._asked: dict[str, Future[str | None]] = {}
        self._in_doubt = False

    def update(self, client: Any, threads: dict[str, int], patience: float = 0.0) -> None:
        """Take note of the workers that are there, and ask new ones for their version."""
        in_doubt, self._in_doubt = self._in_doubt, False
        for address in threads.keys() - self._asked.keys() - self.unfit.keys():
            if in_doubt or address not in self._fit:
                question = _installed(client, address)
                self._asked[address] = asyncio.run_coroutine_threadsafe(
                    question, client.loop.asyncio_loop
                )
        concurrent.futures.wait(self._asked.values(), patience)
        answered = [address for address, answer in self._asked.items() if answer.done()]
        answers = {address: self._asked.pop(address).result() for address in answered}
        fit = {address for address, answer in answers.items() if answer == _own()}
        if new := {a: has for a, has in answers.items() if has is not None and a not in fit}:
            names = _names(client)
            new = {a: f"{names.get(a, a)} has {has}" for a, has in sorted(new.items())}
            _log.warning(_unfit_text(new.values()))
        self.unfit = {a: text for a, text in (self.unfit | new).items() if a in threads}
        self._fit = frozenset((self._fit | fit) & threads.keys() - self.unfit.keys())
        self.chosen = sorted(self._fit) if self.unfit else None
        self.threads = sum(count for a, count in threads.items() if a not in self.unfit)

    def has_any(self, addresses: Iterable[str]) -> bool:
        """Whether any of some workers is still there."""
        return not self._fit.isdisjoint(addresses)

    def doubt(self) -> None:
        """Have all workers asked again. One may have been restarted under its old address."""
        self._in_doubt = True

    def unfit_text(self) -> str:
        """Names the workers that are not used; empty if there are none."""
        return _unfit_text(self.unfit.values()) if self.unfit else ""

    def close(self) -> None:
        """Withdraw the questions that are still open."""
        while self._asked:
            self._asked.popitem()[1].cancel()


def _own() -> str:
    return f"tiledmpg {tiledmpg.__version__}"


async def _installed(client: Any, address: str) -> str | None:
    """None if the worker does not answer. The question needs nothing of ours to be there."""
    try:
        answers = await client.run(
            pkgutil.resolve_name, "tiledmpg:__version__", workers=[address], asynchronous=True
        )
    except (AttributeError, ImportError):
        return "no tiledmpg"
    except Exception:
        return None
    return f"tiledmpg {answers[address]}"


def _names(client: Any) -> dict[str, str]:
    """Workers that were given a name are known by it."""
    with contextlib.suppress(OSError):
        workers = client.scheduler_info(n_workers=-1)["workers"]
        return {a: f"{info['name']} at {a}" for a, info in workers.items() if info["name"] != a}
    return {}


def _unfit_text(workers: Iterable[str]) -> str:
    listed = list(workers)
    more = f"; and {len(listed) - _WORKERS_NAMED} more" if len(listed) > _WORKERS_NAMED else ""
    return (
        f"Workers without {_own()} are not used: {'; '.join(listed[:_WORKERS_NAMED])}{more}. "
        "Install the same version there."
    )
