"""Were the suite's memory to confuse two samples, files and arrays would agree by mistake."""

import numpy as np

from tests.remembering import remembering
from tiledmpg.method.noise.fit import Sample
from tiledmpg.method.noise.line import Camera


def test_only_the_same_arguments_share_an_answer():
    asked = []
    count = remembering(lambda *arguments: asked.append(arguments) or len(asked))
    crop = np.zeros((1, 40, 40))
    nudged = crop.copy()
    nudged[0, 20, 20] = 5e-324
    crops = [crop, nudged, crop.view("i8"), crop.reshape(1, 20, 80), crop.swapaxes(1, 2)]
    assert [count(Sample([each], [None]), Camera()) for each in crops] == [1, 2, 3, 4, 5]
    assert count(Sample([crop], [None]), Camera(gain=2)) == 6
    assert count(Sample([crop.copy()], [None]), Camera()) == 1
