"""The route that an accelerator takes through the roulette gives the estimates of a CPU's."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdice
from jaxdice.unbiased.roulette import tiers
from jaxdice.unbiased.stopping import LONGEST

PAPER = jaxdice.power_law(1.1)


def lognormal(key, sigma):
    noise = jax.random.normal(key)
    return jax.numpy.where(noise > 3.2, np.nan, sigma * noise)


@pytest.mark.parametrize(
    "estimator", [jaxdice.averaged_rbbce, pytest.param(jaxdice.fce, marks=pytest.mark.slow)]
)
def test_tiers_change_only_rounding(estimator, as_if_gpu, monkeypatch):
    def run(**options):
        options |= {"estimator": estimator, "stopping": PAPER, "batch_size": 1, "num_trials": 2000}
        return jaxdice.reciprocal_z(jax.random.key(0), lognormal, 1.0, **options)

    usual, info = run()
    as_if_gpu()
    monkeypatch.setattr(tiers, "_BLOCKS", ((8, 8, 8),))
    monkeypatch.setattr(tiers, "_LAST_BLOCK", (LONGEST, 32, 24))
    monkeypatch.setattr(tiers, "_FREE_BYTES", 0)
    monkeypatch.setattr(tiers, "_MOST_BYTES", 64 * 200)
    assert np.any((info.n > 200) & (info.status == 0))  # so that it outgrows the buffer
    tiered, tiered_info = run()
    np.testing.assert_array_equal(tiered_info.status, info.status)
    np.testing.assert_allclose(tiered.value(), usual.value(), rtol=1e-3, atol=1e-3)
    is_sound = info.status == 0
    assert not is_sound.all()
    np.testing.assert_array_equal(tiered_info.num_samples[is_sound], info.num_samples[is_sound])


@given(st.integers(1, 10**8), st.floats(1e8, 1e11), st.booleans())
def test_tiers_take_any_length_and_keep_to_the_memory(num_trials, memory, has_blocks):
    found = tiers.accelerator_tiers(num_trials, memory, has_blocks)
    assert [tier.longest for tier in found] == sorted({tier.longest for tier in found} | {LONGEST})
    for tier in found:
        assert 1 <= tier.group_size <= num_trials
        assert 8 * (tier.buffer_size + tier.group_size * tier.block * tier.max_records) < memory


def test_each_tier_has_room_for_the_records_of_independent_weights():
    """Weight i is a record with probability 1 / i, whatever came before."""
    for longest, _, room in tiers._BLOCKS:
        chances = np.eye(room + 2)[0]
        for i in range(1, longest + 1):
            moved = chances[:-1] / i
            chances = chances - np.append(moved, 0) + np.append(0, moved)
        assert chances[-1] < 1e-14
