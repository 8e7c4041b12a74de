"""Telling a store's passing faults from its answers, and waiting them out."""

import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from daskmra.errors import DaskmraError
from daskmra.urls import describe_error, redact

Request = TypeVar("Request")
Answer = TypeVar("Answer")

# More tries outlast a longer outage, and take longer to report one that lasts. These pauses add up
# to 5 to 10 s, and a store that fails one request in twenty fails all eight once in 10¹⁰.
_MOST_TRIES = 8
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 4.0
# Seconds from the first failure. It bounds tries that are slow, such as timeouts.
_PATIENCE = 60.0
# For a while after a store has outlasted that, each further task must not wait it out again.
_SHORT_PATIENCE, _REMEMBERED = 1.0, 30.0

ABSENT_STATUSES = (404, 410)
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# By package and name, since these libraries are optional and slow to import.
_PASSING_CLASSES = {
    *(("builtins", name) for name in ("ConnectionError", "TimeoutError")),
    *(("aiohttp", name) for name in ("ClientConnectionError", "ClientPayloadError")),
    *(("botocore", name) for name in ("ConnectionError", "HTTPClientError")),
    *(("botocore", name) for name in ("IncompleteReadError", "ResponseParserError")),
}
_LASTING_CLASSES = {("ssl", "SSLCertVerificationError"), ("botocore", "SSLError")}

_given_up: dict[str, float] = {}
# The global generator may be seeded, alike in every worker, and is the user's to draw from.
_jitter = random.SystemRandom()


class UnavailableError(DaskmraError):
    """A store kept failing. That says nothing of what it holds, so no caller may pass it over."""


@dataclass(frozen=True)
class Retries:
    """Repeats requests to the store at `location`, with pauses that double."""

    location: str = field(repr=False)
    storage_options: Mapping[str, Any] | None = field(repr=False)

    def call(self, request: Callable[[], Answer]) -> Answer:
        (answer,) = self.each([request], lambda requests: [attempt(requests[0])])
        if isinstance(answer, Exception):
            raise answer
        return answer

    def each(
        self,
        requests: Sequence[Request],
        send: Callable[[list[Request]], Sequence[Answer | Exception]],
    ) -> list[Answer | Exception]:
        """Return each request's answer or refusal. Only those that failed are sent again."""
        answers: dict[int, Answer | Exception] = {}
        waiting, n_tries = list(range(len(requests))), 0
        start, deadline = time.monotonic(), None
        if start < _given_up.get(self.location, -_REMEMBERED) + _REMEMBERED:
            deadline = start + _SHORT_PATIENCE
        while True:
            faults = {}
            for i, answer in zip(waiting, send([requests[i] for i in waiting]), strict=True):
                answers[i] = _unmasked(answer) if isinstance(answer, Exception) else answer
                if isinstance(error := answers[i], Exception) and _is_passing(error):
                    faults[i] = error
            if not faults:
                return [answers[i] for i in range(len(requests))]
            waiting, n_tries, now = list(faults), n_tries + 1, time.monotonic()
            deadline = deadline or now + _PATIENCE
            pause = min(_FIRST_PAUSE * 2 ** (n_tries - 1), _LONGEST_PAUSE) * _jitter.uniform(0.5, 1)
            pause = max(pause, *map(_pause_asked_for, faults.values()))
            if n_tries == _MOST_TRIES or now + pause > deadline:
                _given_up[self.location] = now
                raise self._unavailable(faults[waiting[0]]) from None
            time.sleep(pause)

    def _unavailable(self, error: Exception) -> UnavailableError:
        cause = describe_error(error, self.storage_options)[:240].rstrip(".")
        return UnavailableError(
            f"Requests for {redact(self.location)} keep failing ({cause}). Check the address, the "
            "network and the server, and run again; a checkpoint (--checkpoint) keeps the work "
            "that was done."
        )


def attempt(request: Callable[[], Answer]) -> Answer | Exception:
    try:
        return request()
    except Exception as error:
        return error


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def status_of(error: Exception) -> int | None:
    """Return the HTTP status that aiohttp or botocore met, if the server answered."""
    for cause in _causes(error):
        if isinstance(response := getattr(cause, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if status := getattr(cause, "status", None):
            return status
    return None


def _is_passing(error: Exception) -> bool:
    if status := status_of(error):
        return status in _PASSING_STATUSES
    bases = (base for cause in _causes(error) for base in type(cause).__mro__)
    classes = {(base.__module__.partition(".")[0], base.__name__) for base in bases}
    return bool(classes & _PASSING_CLASSES) and not classes & _LASTING_CLASSES


def _unmasked(error: Exception) -> Exception:
    """Within a chain of URLs, fsspec's HTTP calls any failure a FileNotFoundError."""
    cause = error.__cause__
    if isinstance(error, FileNotFoundError) and isinstance(cause, Exception):
        is_answer = status_of(cause) in (None, *ABSENT_STATUSES) and not _is_passing(cause)
        return error if is_answer else cause
    return error


def _pause_asked_for(error: Exception) -> float:
    seconds = (getattr(error, "headers", None) or {}).get("Retry-After", "")
    # A longer wait would leave no time for a second try.
    return min(float(seconds), _PATIENCE / 2) if seconds.isdecimal() else 0.0
