"""`observe` reads shapes as `numpyro.sample(obs=)` does, and never by a size that matches."""

import contextlib

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density

import jaxdice
from jaxdice.models.numpyro.plates import as_part
from jaxdice.models.numpyro.sites import run_model


def unit_normal(event, *, base_follows):
    """With a known Z. Its sums take a theta of any shape, as many users' models do."""
    return jaxdice.custom_model(
        lambda t, x: jnp.sum(t * x - x**2 / 2),
        base=lambda t: jaxdice.normal((t if base_follows else 0) + jnp.zeros(event), 1.2),
        log_z=lambda t: jnp.sum((t + jnp.zeros(event)) ** 2 + np.log(2 * np.pi)) / 2,
    )


@contextlib.contextmanager
def plates(shape):
    with contextlib.ExitStack() as stack:
        for number, size in enumerate(reversed(shape)):
            stack.enter_context(numpyro.plate(f"plate{number}", size))
        yield


def log_likelihood(model):
    (site,) = run_model(model, None).observed
    part = as_part(site)
    whole, theta = part.wrap(site.model), part.arrange(site.theta)
    return whole.log_density(theta, whole.as_state(part.data)) - whole.known_log_z(theta)


def observing(shape, one, theta, data, **options):
    def model():
        with plates(shape):
            jaxdice.observe("x", one, theta, data, **options)

    return model


@st.composite
def sites(draw):
    """Sizes are 2 or 3, so that they often match by chance."""
    sizes = st.sampled_from([2, 3])
    batch = tuple(draw(st.lists(sizes, min_size=1, max_size=2)))
    event = tuple(draw(st.lists(sizes, max_size=1)))
    own = [size if draw(st.booleans()) else 1 for size in batch]
    of_theta = tuple(own[draw(st.integers(0, len(batch))) :])
    of_data = draw(st.sampled_from([batch, batch, batch[::-1]]))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    return batch, event, rng.normal(size=of_theta + event), rng.normal(size=of_data + event)


@settings(max_examples=60)
@given(sites(), st.booleans())
@pytest.mark.slow
def test_observe_agrees_with_numpyro(site, base_follows):
    batch, event, theta, data = site
    one = unit_normal(event, base_follows=base_follows)

    def theirs():
        with plates(batch):
            numpyro.sample("x", dist.Normal(theta).to_event(len(event)), obs=data)

    declared = observing(batch, one, theta, data, event_dims=len(event))
    try:
        wanted = float(log_density(theirs, (), {}, {})[0])
    except (TypeError, ValueError):
        with pytest.raises(jaxdice.InputError, match="do not fit"):
            log_likelihood(declared)
        return
    assert log_likelihood(declared) == pytest.approx(wanted, rel=1e-4)
    try:
        assert log_likelihood(observing(batch, one, theta, data)) == pytest.approx(wanted, rel=1e-4)
    except jaxdice.InputError as error:
        # Only a theta that may have an entry for each observation, or each item, is unclear.
        assert "event_dims=" in str(error) and event == batch[-1:]


ITEMS = unit_normal((3,), base_follows=False)
ANSWERS = np.arange(9.0).reshape(3, 3)


def test_a_vector_as_long_as_its_plate_needs_a_declaration():
    theta = np.array([1.0, 0.0, -1.0])
    with pytest.raises(jaxdice.InputError, match="event_dims=: 0 if it differs, and 1 if not"):
        log_likelihood(observing((3,), ITEMS, theta, ANSWERS))
    for dims, means in ((1, theta), (0, theta[:, None])):
        found = log_likelihood(observing((3,), ITEMS, theta, ANSWERS, event_dims=dims))
        assert found == pytest.approx(float(dist.Normal(means).log_prob(ANSWERS).sum()))


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_latent_site_declares_its_own_axes(is_shared):
    means = np.array([3.0, 4.0, 8.0])

    def model():
        rows = numpyro.plate("rows", 3)
        with contextlib.nullcontext() if is_shared else rows:
            theta = numpyro.sample("theta", dist.Normal(means).to_event(int(is_shared)))
        with rows:
            jaxdice.observe("x", ITEMS, theta, ANSWERS)

    wanted = float(dist.Normal(means if is_shared else means[:, None]).log_prob(ANSWERS).sum())
    assert log_likelihood(model) == pytest.approx(wanted)


def test_the_means_of_a_mixture_are_not_cut_into_rows():
    one = jaxdice.custom_model(
        lambda t, x: jnp.log(jnp.sum(jnp.exp(-((x - t) ** 2)))), base=jaxdice.normal(0, 2.0)
    )
    with pytest.raises(jaxdice.InputError, match="event_dims="):
        log_likelihood(observing((3,), one, np.array([-1.0, 0.0, 1.0]), np.zeros(3)))


def test_a_model_of_all_the_rows_may_stand_in_their_plate():
    whole, data = jaxdice.iid(unit_normal((), base_follows=True), 3), np.arange(3.0)
    found = log_likelihood(observing((3,), whole, 1.0, data))
    assert found == pytest.approx(float(dist.Normal(1.0).log_prob(data).sum()))


def test_data_that_broadcast_count_as_in_numpyro_with_a_warning():
    model = observing((3,), unit_normal((), base_follows=False), 0.0, 2.0)
    assert log_likelihood(model) == pytest.approx(3 * float(dist.Normal().log_prob(2.0)))
    assert "counts 3 times" in as_part(run_model(model, None).observed[0]).cautions[0]
