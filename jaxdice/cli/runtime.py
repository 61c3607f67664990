"""Process-wide settings. Only the command line may touch them."""

import argparse
import gc
import os
import warnings
from pathlib import Path

from jaxdice.core.errors import InputError

_MOST_CPU_DEVICES = 64  # units of work have at least this many rows
# A loop of small kernels then becomes one kernel, which makes ERGM chains up to three times as
# fast. An XLA that does not know this option ignores it.
_COMPILE_LOOPS_WHOLE = (
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
)


def configure(arguments: argparse.Namespace) -> None:
    gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_COMPILE_LOOPS_WHOLE}".strip()

    import jax

    jax.config.update("jax_enable_x64", True)
    devices = getattr(arguments, "cpu_devices", None)
    if devices is not None and not 1 <= devices <= 1024:
        raise InputError(f"--cpu-devices must be from 1 to 1024, but it is {devices}.")
    is_chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if devices or not is_chosen:
        # XLA runs these kernels on one core, so each core becomes a device.
        jax.config.update("jax_num_cpu_devices", devices or min(usable_cores(), _MOST_CPU_DEVICES))
    if cache := _cache_folder():
        jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # An entry that a kill or a full disk cut short is merely compiled again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    _join_hosts(arguments)
    if jax.distributed.is_initialized():
        # Hosts can hang when one loads a collective from the cache and another compiles it.
        jax.config.update("jax_enable_compilation_cache", False)


def _join_hosts(arguments: argparse.Namespace) -> None:
    import jax

    by_hand = [
        getattr(arguments, name, None) for name in ("coordinator", "num_processes", "process_id")
    ]
    if by_hand != [None] * 3:
        address, count, number = by_hand
        if address is None or count is None or number is None or not 0 <= number < count:
            raise InputError(
                "Give --coordinator HOST:PORT, --num-processes N and --process-id I together, with "
                "I from 0 to N - 1."
            )
        jax.distributed.initialize(
            address,
            count,
            number,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    elif getattr(arguments, "distributed", False):
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                f"No SLURM or MPI job was found ({error}). Use --coordinator."
            ) from None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cache_folder() -> Path | None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None  # JAX reads it itself
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdice"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder
