"""Real processes, really killed."""

import contextlib
import os
import resource
import signal
import socket
import time

import numpy as np
import pytest

import jaxdice
from tests.support import finish, start_command, start_python

# A cheap model and many short steps, so that the time goes on kills and not on compiling.
MODEL = """
import jaxdice

def problem():
    base = lambda t: jaxdice.normal(t, 1.2)
    model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=base)
    return {"model": model, "data": 0.7, "initial_theta": 0.0}
"""
CONFIG = """
[model]
kind = "import"
path = "tiny:problem"
[fit]
ess = 80_000
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "tiny.py").write_text(MODEL)
    (folder / "tiny.toml").write_text(CONFIG)
    return folder


@pytest.fixture(autouse=True)
def _children_hear_ctrl_c():
    """A background job ignores SIGINT, and would pass that on."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def start(study, out, *words, devices=1):
    command = ("run", study / "tiny.toml", "--out", out, "--cpu-devices", devices)
    return start_command(*command, *words)


@pytest.fixture(scope="module")
def unbroken(study):
    _, progress = finish(start(study, study / "unbroken"))
    assert "\r" not in progress and progress.count("\n") < 5
    posterior = jaxdice.load_posterior(study / "unbroken")
    assert abs(posterior.mean[0] - 0.7 / 1.01) < 4 * posterior.mcse[0]
    return posterior.draws


def wait_for_step(process, out, number):
    while process.poll() is None and not (out / "checkpoints" / f"step-{number:07d}.npz").exists():
        time.sleep(0.01)


def assert_same_draws(out, expected, tolerance):
    for found, wanted in zip(jaxdice.load_posterior(out).draws, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_twenty_kills_change_no_draw(study, unbroken, tmp_path):
    rng, rounds = np.random.default_rng(0), unbroken.sign.size // 2048
    # Some fall while starting, some in the warm-up and pilot, most while sampling.
    steps = np.sort([*rng.integers(0, 12, 4), *rng.integers(12, rounds, 11)])
    points = [*([None] * 2), *steps[:8], *([None] * 2), *steps[8:], "saving"]
    assert len(points) == 20
    for count, point in enumerate(points):
        is_past = not isinstance(point, str) and len(list(tmp_path.glob("*/*.npz"))) > (point or 0)
        process = start(study, tmp_path)
        if point is None or is_past:
            time.sleep(rng.uniform(0.3, 1.5))
        elif point == "saving":
            while process.poll() is None and not (tmp_path / "draws.nc").exists():
                time.sleep(0.001)
        else:
            wait_for_step(process, tmp_path, point)
            time.sleep(rng.uniform(0, 0.01))
        number = (signal.SIGKILL, signal.SIGINT, signal.SIGTERM)[count % 3]
        process.send_signal(number)
        process.communicate(timeout=120)
        assert process.returncode != 0
    assert "Resuming" in finish(start(study, tmp_path))[0]
    assert_same_draws(tmp_path, unbroken, 0)
    assert not (tmp_path / "checkpoints").exists()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_four_devices_give_the_same_draws_after_a_write_is_refused(study, unbroken, tmp_path):
    process = start(study, tmp_path, devices=4)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (25_000, 25_000))  # under one round
    message = finish(process, code=5)[1]
    assert "disk is full" in message and "Traceback" not in message
    assert not list(tmp_path.rglob("*.partial"))
    assert "Resuming" in finish(start(study, tmp_path, devices=4))[0]
    assert_same_draws(tmp_path, unbroken, 1e-8)


@pytest.mark.slow
def test_two_hosts_give_the_same_draws_after_one_is_killed(study, unbroken, tmp_path):
    @contextlib.contextmanager
    def both_hosts():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        common = ("--coordinator", address, "--num-processes", 2, "--process-id")
        processes = [start(study, tmp_path, *common, number) for number in range(2)]
        try:
            yield processes
        finally:
            for process in processes:
                process.kill()
                process.wait()

    with both_hosts() as (first, second):
        wait_for_step(first, tmp_path, 30)
        second.kill()
        assert "lost another host" in finish(first, code=5)[1]
    with both_hosts() as processes:
        wait_for_step(processes[0], tmp_path, 40)
        processes[0].send_signal(signal.SIGTERM)
        assert "stopped" in finish(processes[0], code=143)[1]
    with both_hosts() as processes:
        outputs = [finish(process)[0] for process in processes]
    assert "Resuming" in outputs[0] and "trustworthy" not in outputs[1]
    assert_same_draws(tmp_path, unbroken, 1e-8)


def test_a_closed_pipe_gives_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed:
        assert finish(start_command("configs", stdout=closed), code=141)[1] == ""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
def test_a_log_on_a_full_disk_gives_the_exit_code_of_a_full_disk():
    with open("/dev/full", "w") as full:
        assert "disk is full" in finish(start_command("configs", stdout=full), code=5)[1]
        finish(start_command("configs", stdout=full, stderr=full), code=5)


@pytest.mark.slow
def test_trials_shard_over_four_devices():
    script = """
import jax, numpy as np, jaxdice
jax.config.update("jax_num_cpu_devices", 4)
def run(devices):
    return jaxdice.reciprocal_z(
        jax.random.key(0), lambda key, s: s * jax.random.normal(key), 1.0,
        estimator=jaxdice.iae, batch_size=3, num_trials=50, devices=devices,
    )[0].value()
np.testing.assert_allclose(run(jax.devices()), run(None), rtol=1e-3, atol=1e-4)
print(run(jax.devices()).shape)
"""
    assert finish(start_python("-c", script))[0].strip() == "(50,)"
