"""A deadline that host loops look at between their calls, however deep in a step they are."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

Guard = Callable[[float], None]  # raises unless that many more seconds are left
_GUARD: contextvars.ContextVar[Guard | None] = contextvars.ContextVar("guard", default=None)


@contextlib.contextmanager
def guarded_by(guard: Guard) -> Iterator[None]:
    token = _GUARD.set(guard)
    try:
        yield
    finally:
        _GUARD.reset(token)


def require_time(seconds: float = 0.0) -> None:
    if (guard := _GUARD.get()) is not None:
        guard(seconds)
