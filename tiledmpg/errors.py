"""The errors and warnings that callers may catch."""


class InputError(ValueError):
    """The input, the output path or an option cannot be used. Nothing was changed."""


class JobError(RuntimeError):
    """A job stopped before it was complete. Its finished work is kept for the next run."""


class NoiseWarning(UserWarning):
    """The image does not fit the noise model well, or has no noise to remove."""
