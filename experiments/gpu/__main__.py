"""Check and time jaxdice on whatever accelerator JAX sees, with the host's CPU beside it.

    python -m experiments.gpu [PART ...] [--data DIR] [--out FILE] [--seconds N] [--small]

Each job has a process of its own, with no compilation cache. The checks of answers run together
first, and the timings then run one at a time. On a host of eight cores or more, two are kept for
the CPU's side of the timings, which runs meanwhile. Whatever has not ended in time is named, and
can be run alone. The exit status is 1 if a job failed or an answer was wrong.
"""

import argparse
import importlib
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from experiments.gpu.figures import Figure, Setting, described

ROOT = Path(__file__).resolve().parents[2]
CHECKS = ("estimators", "lattice", "posteriors")
# Each with its precision, and the cores of the CPU's side. The command line computes in float64.
TIMINGS = {
    "study": (32, "two"),
    "ising": (32, "two"),
    "gradient": (32, "two"),
    "items": (64, "two"),
    "fits": (64, "all"),
    "paper": (64, None),
}
_CORES_TO_SPARE_TWO = 8
_MARK = "figure "


class Job(NamedTuple):
    part: str
    bits: int
    cores: tuple[int, ...]
    is_hidden: bool = False  # the accelerator


def measure(job, setting):
    """In the job's own process. Each figure is printed as it comes."""
    os.sched_setaffinity(0, job.cores)
    import jax

    import jaxdice
    from jaxdice.core.execution import devices

    jaxdice.setup()
    jax.config.update("jax_enable_x64", job.bits == 64)
    jax.config.update("jax_enable_compilation_cache", setting.is_small)
    if job.part in CHECKS:  # even a small fit is then checked on the accelerator
        devices._WORTH_COMPILING = 0
    module = importlib.import_module(
        f"experiments.gpu.{'answers' if job.part in CHECKS else 'timings'}"
    )
    for figure in getattr(module, job.part)(setting):
        print(_MARK + json.dumps(figure._replace(value=float(figure.value))), flush=True)


def in_process(job, setting, deadline):
    """The figures that it gave, and why it gave no more, if it was cut short."""
    request = json.dumps([job, [str(setting.data), setting.is_small]])
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment |= {"JAX_PLATFORMS": "cpu"} if job.is_hidden else {}
    command = [sys.executable, "-m", "experiments.gpu", "--measure", request]
    try:
        seconds = max(deadline - time.monotonic(), 0)
        done = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, timeout=seconds
        )
        output = done.stdout
        fault = done.returncode and f"failed: {done.stderr.decode()[-2000:]}"
    except subprocess.TimeoutExpired as cut:
        output, fault = cut.stdout or b"", "ran out of time"
    lines = [
        line.removeprefix(_MARK) for line in output.decode().splitlines() if line.startswith(_MARK)
    ]
    return [Figure(*json.loads(line)) for line in lines], fault


def describe_machine():
    script = "from jaxdice.core.execution import devices as d; import jax"
    script += "; print(d.device_name()); print(jax.__version__)"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    device, version = found.splitlines()[-2:]
    return {"device": device, "jax": version, "cores": len(os.sched_getaffinity(0))}


def run_jobs(parts, setting, has_accelerator, deadline):
    cores = tuple(sorted(os.sched_getaffinity(0)))
    can_spare = has_accelerator and len(cores) >= _CORES_TO_SPARE_TWO
    sides = {"two": cores[-2:], "all": cores[:-2] if can_spare else cores}
    precisions = setting.size((32, 64), (64,))
    checks = [
        Job(part, bits, sides["all"]) for part in CHECKS if part in parts for bits in precisions
    ]
    in_turn, meanwhile = [], []
    for part, (bits, side) in TIMINGS.items():
        if part in parts:
            in_turn.append(Job(part, bits, sides["all"]))
            if side and has_accelerator:
                queue = meanwhile if can_spare and side == "two" else in_turn
                queue.append(Job(part, bits, sides[side], is_hidden=True))

    def run(jobs, at_once=1):
        with ThreadPoolExecutor(at_once) as threads:
            found = threads.map(lambda job: in_process(job, setting, deadline), jobs)
            return dict(zip(jobs, found, strict=True))

    with ThreadPoolExecutor(1) as thread:
        spared = thread.submit(run, meanwhile)
        return run(checks, max(len(cores) // 2, 1)) | run(in_turn) | spared.result()


def as_rows(results, is_small):
    on_cpu = {
        figure.job: (figure.value, len(job.cores))
        for job, (figures, _) in results.items()
        for figure in figures
        if job.is_hidden
    }
    rows = []
    for job, (figures, _) in results.items():
        for figure in figures if not job.is_hidden else ():
            value, cores = on_cpu.get(figure.job, (None, None))
            is_met = None if is_small and not figure.is_check else figure.is_met(value)
            beside = {"cpu_value": value, "cpu_cores": cores, "is_met": is_met}
            rows.append({"part": job.part, **figure._asdict(), "goal": figure.goal, **beside})
    return rows


def main(words=None):
    parser = argparse.ArgumentParser(
        prog="python -m experiments.gpu", description=__doc__.split("\n")[0]
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join([*CHECKS, *TIMINGS]))
    parser.add_argument(
        "--data", type=Path, default=ROOT.parent / "shared", help="holds reference.json"
    )
    parser.add_argument("--out", type=Path, default=Path("results", "gpu.json"))
    parser.add_argument("--seconds", type=float, default=470, help="for all of it")
    parser.add_argument(
        "--small", action="store_true", help="only to try the command; needs no data"
    )
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args(words)
    if arguments.measure:
        job, (data, is_small) = json.loads(arguments.measure)
        return measure(Job(*job), Setting(Path(data), is_small))
    parts = arguments.parts or [*CHECKS, *TIMINGS]
    if unknown := set(parts) - {*CHECKS, *TIMINGS}:
        parser.error(f"there is no part {min(unknown)!r}")
    needs_data = not arguments.small and {"posteriors", "items", "fits"}.intersection(parts)
    if needs_data and not (arguments.data / "reference.json").exists():
        parser.error(f"{arguments.data} has no reference.json. Give --data, or --small.")

    began = time.monotonic()
    machine = describe_machine()
    setting = Setting(arguments.data.resolve(), arguments.small)
    results = run_jobs(parts, setting, machine["device"] != "CPU", began + arguments.seconds)
    rows = as_rows(results, arguments.small)
    faults = [
        f"{job.part}, float{job.bits}{', on the CPU' * job.is_hidden}, {fault}"
        for job, (_, fault) in results.items()
        if fault
    ]
    machine |= {"is_small": arguments.small, "seconds": round(time.monotonic() - began)}
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text(json.dumps(machine | {"rows": rows, "faults": faults}, indent=1))
    print(*faults, ", ".join(f"{key}: {value}" for key, value in machine.items()), sep="\n")
    print(described(rows))
    return int(bool(faults) or any(row["is_check"] and not row["is_met"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
