"""Which device computes. Code asks here, and not JAX, so that a part of a fit can be moved.

The choice follows from the size of the work, never from a timing, so a seed fixes a run's draws.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

_CORES_OF_UNKNOWN_DEVICE = 64
_PLATFORMS = {"cuda": "gpu", "rocm": "gpu"}
# Inside `on_host`, the default device of the code around it, in a tuple since that may be `None`.
_SET_ASIDE: contextvars.ContextVar[tuple] = contextvars.ContextVar("set_aside", default=())


def platform() -> str:
    chosen = jax.config.values["jax_default_device"]
    name = jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)
    return _PLATFORMS.get(name, name)


def is_cpu() -> bool:
    return platform() == "cpu"


def local_devices() -> tuple:
    """This host's devices of the platform in use."""
    is_default = platform() == jax.default_backend()
    return tuple(jax.local_devices() if is_default else jax.local_devices(backend=platform()))


def device_count() -> int:
    """On all hosts."""
    return len(local_devices()) * jax.process_count()


def lanes_factor() -> int:
    """The lanes that fill this device, over those that suit one CPU core. A GPU's multiprocessor
    keeps 2,048 threads in flight, which is eight times a core's usual lanes."""
    if is_cpu():
        return 1
    cores = getattr(local_devices()[0], "core_count", None) or _CORES_OF_UNKNOWN_DEVICE
    return 1 << (8 * cores).bit_length() - 1


def has_accelerator() -> bool:
    return not is_cpu() or bool(_SET_ASIDE.get())


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """For work in many short steps, each of which would cost an accelerator a round trip."""
    if is_cpu() or (host := _host()) is None:
        yield
        return
    token = _SET_ASIDE.set((jax.config.values["jax_default_device"],))
    try:
        with jax.default_device(host):
            yield
    finally:
        _SET_ASIDE.reset(token)


def placed(is_wide: bool) -> contextlib.AbstractContextManager:
    """Wide work goes to the accelerator, if there is one, and all else to the host."""
    if not is_wide:
        return on_host()
    return jax.default_device(*_SET_ASIDE.get()) if _SET_ASIDE.get() else contextlib.nullcontext()


def device_name() -> str:
    """For a summary, as in "NVIDIA H100" or "2 x cpu"."""
    kind = local_devices()[0].device_kind
    return kind if device_count() == 1 else f"{device_count()} x {kind}"


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None
