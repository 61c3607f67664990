"""How many lanes of a computation fit in a device's memory."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

from jaxdice.core.execution.devices import is_cpu, local_devices
from jaxdice.core.pytrees import require

_DEVICE_SHARE = 0.5
_UNKNOWN_DEVICE_BYTES = 8e9


def memory_limit(max_memory_gb: float | None) -> float | None:
    """In bytes, for one device: as given, or else half of an accelerator. A CPU has none."""
    if max_memory_gb is not None:
        require("max_memory_gb", max_memory_gb, lambda a: a > 0, "positive")
        return 1e9 * max_memory_gb
    if is_cpu():
        return None
    statistics = local_devices()[0].memory_stats() or {}
    return _DEVICE_SHARE * statistics.get("bytes_limit", _UNKNOWN_DEVICE_BYTES)


def lanes_within(limit: float | None, wanted: int, compute: Callable[[int], Any]) -> int:
    """`wanted`, halved until the arrays of `compute(lanes)` fit in `limit` bytes."""
    if limit is None:
        return wanted
    one, two = (_peak_bytes(jax.make_jaxpr(compute, static_argnums=0)(n).jaxpr) for n in (1, 2))
    while wanted > 1 and one + (wanted - 1) * (two - one) > limit:
        wanted //= 2
    return wanted


def _peak_bytes(jaxpr: Any) -> int:
    """The most that is live at once if nothing is fused, which is more than XLA needs."""
    needed = {name for name in jaxpr.outvars if not isinstance(name, Literal)}
    live = peak = sum(map(_bytes, needed))
    for equation in reversed(jaxpr.eqns):
        inputs = {name for name in equation.invars if not isinstance(name, Literal)} - needed
        live += sum(map(_bytes, inputs))
        inner = max(map(_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, live + inner)
        live -= sum(_bytes(name) for name in equation.outvars if name in needed)
        needed |= inputs
    return peak


def _bytes(variable: Any) -> int:
    array = variable.aval
    return array.size * array.dtype.itemsize if hasattr(array, "dtype") else 0
