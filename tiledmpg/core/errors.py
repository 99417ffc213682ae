"""The errors and warnings that callers may catch."""

from typing import Any

from tiledmpg.core.redaction import without_secrets


class _RedactedError(Exception):
    """An error whose text holds no secret, wherever a user has typed a URL."""

    def __init__(self, message: str = "") -> None:
        super().__init__(without_secrets(message))


class InputError(_RedactedError, ValueError):
    """The input, the output path or an option cannot be used. Nothing was changed."""


class JobError(_RedactedError, RuntimeError):
    """A job stopped before it was complete. Its finished work is kept for the next run."""


class BatchError(JobError):
    """Some of a batch's inputs failed. The rest were done.

    Attributes:
        reports: A `Report` for each of the rest.
        failures: What went wrong, by the input's path.
    """

    def __init__(self, message: str, reports: list[Any], failures: dict[str, str]) -> None:
        super().__init__(message)
        self.reports, self.failures = reports, failures

    def __reduce__(self) -> tuple[Any, ...]:
        return BatchError, (str(self), self.reports, self.failures)


class NoiseWarning(UserWarning):
    """The image does not fit the noise model well, or has no noise to remove."""


HOW_TO_REPORT = "For a traceback to report it with, set PYTHONDEVMODE=1 and run it again."


def error_text(error: BaseException) -> str:
    """An exception that a user should see, with its type, since its text may be just a key."""
    return without_secrets(f"{type(error).__name__}: {error}")


def own_fault_text(error: BaseException) -> str:
    """What to say of an exception that neither the input nor the storage explains."""
    return f"This is a fault in tiledmpg, not in your data ({error_text(error)}). {HOW_TO_REPORT}"


def failure_text(error: Exception) -> str:
    """What to say of any exception that ends a job."""
    if isinstance(error, InputError | JobError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Run it again with a lower --memory; finished work is kept."
    return own_fault_text(error)
