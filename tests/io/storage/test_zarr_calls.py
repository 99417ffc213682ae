"""Zarr's calls on a worker's own thread do what its blocking calls do."""

import asyncio
import threading

import numpy as np
import pytest
import zarr
from numcodecs import Blosc

from tests.helpers import noisy, save_zarr
from tiledmpg.io.zarr.calls import get_box

BOX = np.s_[5:150, 70:199]


@pytest.mark.parametrize("in_a_notebook", [False, True])
@pytest.mark.parametrize("shards", [None, (64, 64)])
def test_a_read_matches_indexing(shards, in_a_notebook, tmp_path):
    image = noisy((200, 200))
    source = zarr.open_array(save_zarr(tmp_path / "in.zarr", image, (32, 32), shards=shards))
    target = np.zeros_like(image)

    def copy():
        get_box(source, BOX, target[BOX])

    async def cell():
        copy()

    asyncio.run(cell()) if in_a_notebook else copy()
    np.testing.assert_array_equal(target[BOX], image[BOX])
    assert target[...].sum() == image[BOX].sum()


def test_codecs_run_on_the_calling_thread(tmp_path):
    threads = set()

    class Watched(Blosc):
        def decode(self, *arguments):
            threads.add(threading.current_thread())
            return super().decode(*arguments)

    options = {"chunks": (32, 32), "zarr_format": 2, "compressors": Watched()}
    array = zarr.create_array(tmp_path / "in.zarr", data=noisy((200, 200)), **options)
    threads.clear()
    get_box(array, BOX, np.empty((145, 129)))
    assert threads == {threading.current_thread()}
