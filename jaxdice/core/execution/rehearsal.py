"""Compile programs on an idle core, ahead of their use.

Host code is rehearsed: each program that it calls is traced, handed to another thread to compile,
and answers with zeros. Tracing stays in this thread, since a user's code may not be thread-safe.
"""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxdice.core.execution.runtime import usable_cores
from jaxdice.core.float64 import is_float64

_IS_REHEARSING = contextvars.ContextVar("is_rehearsing", default=False)
_HANDED_OVER: weakref.WeakSet = weakref.WeakSet()


def rehearse(work: Callable[[], object]) -> None:
    """It changes no result. If the work fails, so will its real run, which gives the error."""
    if usable_cores() == 1 or jax.process_count() > 1:
        return
    token = _IS_REHEARSING.set(True)
    try:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            work()
    finally:
        _IS_REHEARSING.reset(token)


def call(program: Any, *arguments: Any) -> Any:
    """`program` comes from `jax.jit`."""
    if not _IS_REHEARSING.get():
        return program(*arguments)
    traced = program.trace(*arguments)
    if traced.jaxpr not in _HANDED_OVER:
        _HANDED_OVER.add(traced.jaxpr)
        _compilers().submit(_compile, traced.lower(), is_float64())
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), traced.out_info)


def _compile(lowered: Any, in_float64: bool) -> None:
    with jax.enable_x64(in_float64):  # a thread does not inherit it
        lowered.compile()


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(usable_cores(), 4))
