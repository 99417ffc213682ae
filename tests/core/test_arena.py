"""An arena that was told what to expect needs no other memory."""

from tiledmpg.core.compiled.arena import Arena


def test_arrays_of_odd_sizes_fit_the_size_that_they_add_up_to():
    arena, counts = Arena(), (1001, 17, 3, 4097, 16)
    arena.reset(4 * sum(counts))
    first, *others = map(arena.take, counts)
    assert all(each.base is first.base for each in others)
