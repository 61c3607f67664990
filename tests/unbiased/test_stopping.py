import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdice

LAWS = {
    "paper": (jaxdice.power_law(1.1), lambda k: k**-1.1),
    "light": (jaxdice.power_law(2.5, first=0.25), lambda k: 0.25 * k**-2.5),
    "geometric": (jaxdice.geometric(0.8, first=0.5), lambda k: 0.5 * 0.8 ** (k - 1)),
    "custom": (
        jaxdice.custom_stopping(lambda k, a: -a * jnp.sqrt(k), 0.7),
        lambda k: np.exp(-0.7 * k**0.5),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_survival_function(name):
    law, survival = LAWS[name]
    draw = jax.jit(jax.vmap(lambda law, key: law.sample(key), (None, 0)))
    n = np.asarray(draw(law, jax.random.split(jax.random.key(0), 100_000)))
    ks = np.array([1.0, 2, 3, 7, 20])
    expected = survival(ks)
    np.testing.assert_allclose(np.exp(law.log_survival(ks)), expected, rtol=1e-5)
    errors = (n[:, None] >= ks).mean(axis=0) - expected
    assert np.all(np.abs(errors) <= 4 * np.sqrt(expected * (1 - expected) / len(n)))
    assert law.log_survival(0) == 0


def test_the_tail_goes_beyond_a_float32_uniform(monkeypatch):
    monkeypatch.setattr(jax.random, "bits", lambda *_: jnp.array([0, 0, 2**31], jnp.uint32))
    assert jaxdice.geometric(0.5).sample(jax.random.key(0)) in (64, 65)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jaxdice.power_law(1.0), "above 1"),
        (lambda: jaxdice.power_law(2, first=0), "first"),
        (lambda: jaxdice.geometric(1.0), "between 0 and 1"),
        (lambda: jaxdice.custom_stopping(lambda k: jnp.where(k < 9, -k, -jnp.inf)), "biases"),
        (lambda: jaxdice.custom_stopping(lambda k: -1 / k), "fall"),
    ],
)
def test_laws_that_would_bias_are_refused(make, cause):
    with pytest.raises(jaxdice.InputError, match=cause):
        make()
