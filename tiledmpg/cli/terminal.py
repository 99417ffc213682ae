"""Write to the terminal. Names from files stay plain text, whatever they hold."""

import logging
import re
import sys
from typing import TextIO

COMPLETE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def say(line: object, stream: TextIO | None = None) -> None:
    """Print one line, with control characters and what the terminal cannot encode escaped."""
    stream = stream or sys.stdout
    text = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(line))
    encoding = stream.encoding or "ascii"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def complain(kind: str, message: object) -> None:
    """Print an error or a warning on standard error."""
    say(f"{kind}: {message}", sys.stderr)


class NoticeHandler(logging.Handler):
    """Shows the package's log on standard error, above any progress bar."""

    _last = ""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        line = ("error: " if record.levelno >= logging.ERROR else "") + record.getMessage()
        if line != self._last:  # each file of a batch may have the same to say
            with tqdm.external_write_mode(sys.stderr):
                say(line, sys.stderr)
        self._last = line
