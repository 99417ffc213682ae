"""Connect to a Dask scheduler that someone else runs."""

import asyncio
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.config
from distributed import Client, Security
from distributed.comm.core import connect

from tiledmpg.core.errors import InputError, error_text
from tiledmpg.engine.pools.pool import SCHEDULERS
from tiledmpg.io.storage.locate import locate
from tiledmpg.io.storage.location import Location

_SECONDS_TO_WRITE_A_FILE = 1.0


def new_client(scheduler: Any, timeout: float) -> Any:
    """A `Client` for a cluster object, an address or a scheduler file."""
    is_cluster = hasattr(scheduler, "scheduler_address")
    address = scheduler if is_cluster else _address(scheduler)
    try:
        # A loader's certificates are known only to the `Client`.
        if not is_cluster and not dask.config.get("distributed.client.security-loader", None):
            with ThreadPoolExecutor(1) as thread:  # this one may have an event loop already
                thread.submit(asyncio.run, _knock(address, timeout)).result()
        return Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:  # each protocol has errors of its own
        raise InputError(_failure_text(str(address), error)) from error


def _address(scheduler: object) -> str:
    if isinstance(scheduler, str) and scheduler and "://" not in scheduler:
        file = locate(scheduler)
        if file.exists() and not file.is_folder():
            return _address_in(file)
    if not re.fullmatch(r".+:\d+|\w+://.+", str(scheduler)):
        raise InputError(
            f"scheduler must be {', '.join(SCHEDULERS)}, an address such as tcp://host:8786, or a "
            f"scheduler file that exists, not {scheduler!r}."
        )
    return str(scheduler)


def _address_in(file: Location) -> str:
    """The scheduler may still be writing it."""
    deadline = time.monotonic() + _SECONDS_TO_WRITE_A_FILE
    while True:
        try:
            return str(json.loads(file.read())["address"])
        except (KeyError, TypeError, ValueError) as error:
            if time.monotonic() > deadline:
                raise InputError(
                    f"{file} holds no scheduler's address. Give the file that "
                    "dask scheduler --scheduler-file wrote."
                ) from error
        time.sleep(0.05)


async def _knock(address: str, timeout: float) -> None:
    """A `Client` that fails to connect cannot be closed, and later hangs with a traceback."""
    options = Security().get_connection_args("client")
    connection = await connect(address, timeout, **options)
    await connection.close()


def _failure_text(address: str, error: Exception) -> str:
    cause = error_text(error.__cause__ or error).splitlines()[0]
    if address.startswith(("tls://", "wss://")):
        return (
            f"Cannot make a TLS connection to {address} ({cause}). Check that the scheduler runs, "
            "and name its certificates in Dask's configuration: ca-file, client.cert and "
            "client.key under distributed.comm.tls."
        )
    return f"No Dask scheduler answers at {address} ({cause}). Start it, or check the address."
