"""A compiled program that was cut short on disk changes no result and no exit code."""

import jax
import jax.numpy as jnp
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxdice.core.execution.runtime import recorded_warnings


@pytest.mark.parametrize("kept", [0, 100])
def test_a_cut_entry_is_no_doubt_about_a_result(tmp_path, kept):
    def compute():
        jax.clear_caches()
        return float(jax.jit(jnp.cos)(0.0))

    shared = jax.config.values["jax_compilation_cache_dir"]
    try:
        compilation_cache.set_cache_dir(str(tmp_path))
        compilation_cache.reset_cache()
        compute()
        for entry in tmp_path.iterdir():
            entry.write_bytes(entry.read_bytes()[:kept])
        with pytest.warns(UserWarning, match="compilation cache"):
            compute()
        with recorded_warnings() as doubts:
            assert compute() == 1
    finally:
        compilation_cache.set_cache_dir(shared)
        compilation_cache.reset_cache()
    assert not doubts
