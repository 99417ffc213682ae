"""What "forbidden" means, from the server of one input.

It may mean an expired token, which passes. But without the right to list, S3 and others say it of
every file that they lack. A reader must then take it for absence as it tries the names that
metadata may have. Pixels are taken as absent only on the user's word.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from tiledmpg.core.errors import InputError
from tiledmpg.core.values import T
from tiledmpg.io.storage.faults import HiddenAbsenceError, RefusedError, with_retries
from tiledmpg.io.storage.location import Location

Place = TypeVar("Place", bound=Location)

_NO_SUCH_FILE = "tiledmpg-no-such-file"


@dataclass
class _Opening:
    """What one try to open the input has met.

    Attributes:
        guess: A refusal that was taken for absence before there was a witness.
        passed_over: The files that were taken as absent.
    """

    guess: RefusedError | None = None
    passed_over: set[str] = field(default_factory=set)


@dataclass
class Refusals:
    """The state that all places of one input share.

    Attributes:
        witness: The first file that was served. While it is refused too, all access has lapsed.
        tells_absence: The server said "not found" of a file beside the witness.
    """

    forbidden_is_absent: bool
    witness: Location | None = None
    tells_absence: bool = False
    _opening: _Opening | None = None

    def during(self, open_input: Callable[[], T]) -> T:
        """Open the input, so that the outcome rests on no guess."""
        try:
            return with_retries(lambda: self._open(open_input), was_there=False)
        finally:
            self._opening = None

    def of_file(self, file: Place, request: Callable[[Place], T]) -> T | None:
        """The answer to a request; None if a refusal is to be taken for absence."""
        try:
            return self._answer(file, request)
        except RefusedError as error:
            nothing = _absent_sibling(file)
            if (self.tells_absence and not self._opening) or not (
                _is_refused(nothing, request)
                and self._is_lasting(error, file, request)
                and _is_refused(nothing, request)
            ):
                raise
            if self._opening:
                self._opening.passed_over.add(file.path)
            elif not self.forbidden_is_absent:
                raise HiddenAbsenceError(str(error)) from None
            return None

    def of_folder(self, folder: Place, request: Callable[[Place], T]) -> T | None:
        """The answer to a request; None if files are served, and this is not."""
        try:
            return self._answer(folder, request)
        except RefusedError as error:
            if self._is_lasting(error, folder, request):
                return None
            raise

    def warning(self, root: Location) -> str | None:
        """What the user should know of an input of chunks, as it is opened."""
        passed_over = self._opening.passed_over if self._opening else ()
        if not any(self.forbidden_is_absent or path.startswith(root.path) for path in passed_over):
            return None
        chunks = ", and any chunk that it refuses is taken as empty"
        return (
            'the server answers "forbidden" for files that it lacks, so any labels or attributes '
            f"that it refuses are left out{chunks if self.forbidden_is_absent else ''}. "
            "With the right to list the input, the two can be told apart"
        )

    def _open(self, open_input: Callable[[], T]) -> T:
        """Once there is a witness, a second try settles any guess. Without one, it is a refusal."""
        self._opening = opening = _Opening()
        try:
            opened = open_input()
        except (InputError, OSError):
            if opening.guess and self.witness:
                return self._open(open_input)
            if opening.guess:
                raise opening.guess from None
            raise
        return self._open(open_input) if opening.guess and self.witness else opened

    def _answer(self, place: Place, request: Callable[[Place], T]) -> T:
        answer = request(place)
        if self.witness is None and not isinstance(answer, list):  # a listing is no file
            remote: Any = place
            self.witness = replace(remote, refusals=None)
            with contextlib.suppress(OSError):
                nothing = _absent_sibling(place)
                self.tells_absence = not _is_refused(nothing, lambda each: each.fetch_once())
        return answer

    def _is_lasting(
        self, refusal: RefusedError, place: Place, request: Callable[[Place], object]
    ) -> bool:
        """Whether a place is refused again, right after the witness was served."""
        if self.witness is not None:
            return self.witness.exists() and _is_refused(place, request)
        if self._opening:
            self._opening.guess = refusal
        return self._opening is not None


def _absent_sibling(place: Place) -> Place:
    """Some servers refuse all hidden files."""
    return cast(Place, place.parent / (("." if place.name.startswith(".") else "") + _NO_SUCH_FILE))


def _is_refused(place: Place, request: Callable[[Place], object]) -> bool:
    try:
        with contextlib.suppress(FileNotFoundError):
            request(place)
    except RefusedError:
        return True
    return False
