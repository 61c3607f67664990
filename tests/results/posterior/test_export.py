"""What ArviZ makes of a posterior."""

import pickle

import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxdice
from jaxdice.results.draws.draws import Draws
from jaxdice.results.draws.trials import ChainTrialDraws, TrialDraws
from jaxdice.results.posterior.variables import array_variables
from tests.support import verdict_on


def chains_of(rng, shape, memory):
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape))


def exported(posterior):
    return posterior.to_arviz()["posterior"][posterior.names[0]].values


def test_weighted_chains_that_disagree_still_do():
    rng = np.random.default_rng(0)
    chains = chains_of(rng, (4, 1200), 0.5) + np.array([[0], [0], [0], [5]])
    # The last chain has almost no weight, and must not vanish.
    log_weight = 0.3 * rng.normal(size=chains.shape) - np.array([[0], [0], [0], [9]])
    by_trial = [x.reshape(4, 6, 200).swapaxes(0, 1).reshape(24, 200) for x in (chains, log_weight)]
    draws = ChainTrialDraws.of(by_trial[0][..., None], np.ones((24, 200)), by_trial[1], chains=4)
    posterior = verdict_on(draws)
    ours = posterior.parameters["x"]["r_hat"]
    assert ours > 1.4 and float(arviz.rhat(exported(posterior))) > 0.95 * ours
    assert posterior.to_arviz()["posterior"].attrs["trustworthy"] == 0


@pytest.mark.parametrize("kind", ["signed chains", "weights", "few weights", "trials"])
def test_arviz_finds_no_more_effective_draws_than_the_run_has(kind):
    rng = np.random.default_rng(1)
    theta = chains_of(rng, (4, 2000), 0.5 if kind == "signed chains" else 0)
    sign = np.where(rng.random(theta.shape) < 0.35 * (kind == "signed chains"), -1, 1)
    if kind == "trials":
        theta = theta.reshape(20, 400)
        log_weight = 0.5 * rng.normal(size=(20, 1)) * theta
        posterior = verdict_on(TrialDraws(theta[..., None], np.ones(theta.shape), log_weight))
    else:
        spread = {"weights": 1, "few weights": 2.5}.get(kind)
        log_weight = spread and spread * rng.normal(size=theta.shape)
        posterior = jaxdice.summarise(theta, sign, log_weight=log_weight)
    plain = exported(posterior)
    assert 0.5 < float(arviz.ess(plain)) / posterior.ess[0] < 1.25  # ArviZ's own estimate is noisy
    assert abs(plain.mean() - posterior.mean[0]) < 4 * posterior.mcse[0]


def test_plain_chains_go_out_as_they_are_with_their_statistics():
    theta = np.repeat(chains_of(np.random.default_rng(2), (3, 500), 0.3), 4, axis=1)
    posterior = jaxdice.summarise(theta, np.ones(theta.shape), names=["a/b"])
    data = pickle.loads(pickle.dumps(posterior)).to_arviz()
    np.testing.assert_array_equal(data["posterior"]["a_b"], theta)
    assert float(data["sample_stats"]["acceptance_rate"].mean()) == 0.25
    assert float(data["sample_stats"]["negative_rate"].max()) == 0
    assert float(data["summary"]["ess"].sel(parameter="a_b")) == posterior.ess[0]


def test_entries_become_arrays_with_named_axes_only_when_asked():
    names = ["w[0, 0]", "w[0, 1]", "w[1, 0]", "w[1, 1]", "sad[low]", "sad[high]", "scale"]
    theta = np.random.default_rng(3).normal(np.arange(7), 0.01, (400, 7))
    posterior = jaxdice.summarise(theta, np.ones(400), names=names)
    assert list(posterior.to_arviz()["posterior"].data_vars) == names
    options = {"dims": {"w": ["site", "dose"]}, "coords": {"dose": ["low", "high"]}}
    means = posterior.to_arviz(**options)["posterior"].mean(["chain", "draw"]).round()
    assert means["w"].sel(site=1, dose="low") == 2 and means["sad"].sel(sad_dim_0="high") == 5
    for wrong in ({"dims": {"v": ["a"]}}, {"dims": {"w": ["a"]}}, {"coords": {"w_dim_0": [1]}}):
        with pytest.raises(jaxdice.InputError, match="dims"):
            posterior.to_arviz(**wrong)


@given(
    st.lists(st.from_regex(r"[ab](\[[012](, [01])?\])?", fullmatch=True), min_size=1, unique=True)
)
def test_every_parameter_is_in_exactly_one_variable(names):
    variables = array_variables(names, [], {}, {}).values()
    assert sorted(np.hstack([np.ravel(own.columns) for own in variables])) == [*range(len(names))]


def test_thinning_hides_no_divergence():
    steps = np.cumsum(np.random.default_rng(0).normal(size=(4, 3000)), axis=1)
    chains = Draws(np.sin(steps / 5)[..., None], np.ones(steps.shape), None)
    chains.sign[:, ::50] = -1  # so that the draws are thinned
    divergent = [5, 4000, 11_999]
    posterior = jaxdice.Posterior(("x",), chains, False, (), {"divergent_draws": divergent})
    statistics = posterior.to_arviz()["sample_stats"]
    rows, flags = (statistics[name].values.ravel() for name in ("source_draw", "diverging"))
    assert flags.dtype == bool and len(rows) < steps.size / 2
    after = np.minimum(np.searchsorted(rows, divergent), len(rows) - 1)
    assert np.flatnonzero(flags).tolist() == after.tolist()
    assert "diverging" not in jaxdice.Posterior(("x",), chains, True).to_arviz()["sample_stats"]


def test_a_choice_of_chains_leaves_the_signed_draws_whole():
    values = np.random.default_rng(0).normal(size=400)
    chosen = jaxdice.summarise(values, np.ones(400), log_weight=0 * values).to_arviz()
    chosen = chosen.sel(chain=[0, 1], draw=slice(9))
    assert dict(chosen["posterior"].sizes) == {"chain": 2, "draw": 10}
    assert chosen["signed_draws"]["sign"].size == 400
