import jax
import numpy as np
import pytest

import jaxdice
from jaxdice.unbiased.roulette.source import lanes_in_memory

OPTIMISED = True
THETA = np.array([0.0, 0.3], np.float32)


def working_bytes(source, **options):
    run = jax.jit(lambda source: jaxdice.reciprocal_z(jax.random.key(0), source, THETA, **options))
    return run.lower(source).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("gigabytes", [1, 8])
@pytest.mark.slow
def test_an_accelerators_chunks_fit_its_memory_by_xlas_own_analysis(monkeypatch, gigabytes):
    large, small = (jaxdice.ising_lattice(shape).sampler() for shape in ((440, 440), (10, 30)))

    class Device:
        core_count = 132

        def memory_stats(self):
            return {"bytes_limit": 2e9 * gigabytes}

    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(jax, "local_devices", lambda: [Device()])
        widest, lanes = large.lanes(), lanes_in_memory(large, THETA, None)
        assert small.lanes() == 1024 * small.cpu_lanes() <= 16 * lanes_in_memory(small, THETA, None)
    assert 0.1e9 * gigabytes < working_bytes(large, chunk_size=lanes) < 1e9 * gigabytes
    assert working_bytes(large, chunk_size=widest // 16) > 2e9 * gigabytes


@pytest.mark.slow
def test_a_given_limit_holds_on_a_cpu_too():
    source = jaxdice.ising_lattice((440, 440)).sampler()
    assert working_bytes(source, max_memory_gb=0.1) < 0.1e9 < working_bytes(source)
