"""The noise model, and fitting it to samples of an image."""
