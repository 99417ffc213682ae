"""Many tests set up the same few images, which takes longer than what they test."""

import hashlib
import io
import pickle

import numpy as np


class _Digesting(pickle.Pickler):
    def persistent_id(self, value):
        # With the strides, since the order of a sum, and so its last bit, can follow them.
        if isinstance(value, np.ndarray):
            digest = hashlib.sha256(value.tobytes()).digest()
            return value.dtype.str, value.shape, value.strides, digest
        return None


def remembering(function):
    """A pure function that answers from memory when its arguments are the same to the bit."""
    answers = {}

    def remembered(*arguments):
        pickler = _Digesting(key := io.BytesIO())
        pickler.fast = True  # or the key would tell equal objects from one that is used twice
        pickler.dump(arguments)
        if (key := key.getvalue()) not in answers:
            answers[key] = pickle.dumps(function(*arguments))
        return pickle.loads(answers[key])

    return remembered
