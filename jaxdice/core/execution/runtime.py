"""Process-wide settings. Only `setup` changes them, when a user or the command line asks."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxdice.core.errors import InputError

_MOST_CPU_DEVICES = 64  # units of work have at least this many rows
# A loop of small kernels then becomes one kernel. An XLA that does not know the option ignores it.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=100000000"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
# An entry that a kill or a full disk cut short is merely compiled again.
_CUT_ENTRY = "Error (reading|writing) persistent compilation cache"


def setup(*, cpu_devices: int | None = None) -> None:
    """Set JAX up as the command line does. Call it before JAX computes anything.

    Each CPU core becomes a device, XLA compiles small loops whole, which makes the roulette
    several times as fast, and compiled programs are kept on disk. The precision stays
    as it is.

    Args:
        cpu_devices: by default, one for each core.

    Examples:
        >>> import subprocess, sys
        >>> script = "import jax, jaxdice; jaxdice.setup(cpu_devices=2); print(jax.device_count())"
        >>> subprocess.check_output([sys.executable, "-c", script], text=True).strip()
        '2'
    """
    import jax
    from jax._src.xla_bridge import backends_are_initialized

    if cpu_devices is not None and cpu_devices not in range(1, 1025):
        raise InputError(f"cpu_devices= must be from 1 to 1024, but it is {cpu_devices!r}.")
    if backends_are_initialized():
        # A notebook may run its first cell again.
        if _has_option() and cpu_devices in (None, jax.local_device_count("cpu")):
            return
        raise InputError(
            "JAX has already started, so its devices and options are fixed. Restart Python, and "
            "call jaxdice.setup() before making any array or key."
        )
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}{_WHOLE_LOOPS}".strip()
    elif _WHOLE_LOOPS.partition("=")[0] not in flags:
        os.environ["XLA_FLAGS"] = flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{_WHOLE_LOOPS},")
    if cpu_devices or not _are_devices_chosen():
        # XLA runs these kernels on one core, so each core becomes a device.
        count = cpu_devices or min(usable_cores(), _MOST_CPU_DEVICES)
        jax.config.update("jax_num_cpu_devices", int(count))
    if not jax.config.values["jax_compilation_cache_dir"] and (cache := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", _CUT_ENTRY)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The messages of those that bear on a result, each once. The list is filled at the end."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        warnings.filterwarnings("ignore", _CUT_ENTRY)
        yield messages
    messages += dict.fromkeys(str(x.message) for x in caught or () if x.category is UserWarning)


def compiles_loops_whole() -> bool:
    """Whether a scalar loop runs at the speed of compiled code. If not, lanes must share a step."""
    from jaxdice.core.execution.devices import is_cpu

    return is_cpu() and _has_option()


def idle_cores() -> int:
    """How many threads may share the work: all cores, if nobody chose the number of devices."""
    from jaxdice.core.execution.devices import device_count, is_cpu

    is_alone = is_cpu() and device_count() == 1
    return usable_cores() if is_alone and not _are_devices_chosen() else 1


def _are_devices_chosen() -> bool:
    import jax

    flags = os.environ.get("XLA_FLAGS", "")
    return jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in flags


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _has_option() -> bool:
    return _WHOLE_LOOPS in os.environ.get("XLA_FLAGS", "")


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdice"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder
