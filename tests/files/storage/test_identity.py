"""Whatever changes the density changes a run's identity, and nothing else does."""

import dataclasses
import functools
import json
import warnings

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdice
from jaxdice.app.configs import fingerprints, schema
from jaxdice.app.configs.config import resolved, validate, with_defaults
from jaxdice.core.fingerprints import walk
from jaxdice.files.storage.identity import Identity
from jaxdice.fitting.problem import make_problem
from jaxdice.models.fingerprints import require_fitted

SIZE = 7
FORMULAS = [
    "mutual(same='g')",
    "mutual(same='g', diff=TRUE)",
    "mutual(by='g')",
    "nodematch('g') + absdiff('x')",
    "edgecov('w')",
    "odegree(1, by='g')",
    "F(~ttriple, ~nodematch('g'))",
    "gwesp({a}, fixed=TRUE)",
    "offset(nodecov('x')) + offset(mutual)",
]
IN_PANEL = ["Form(~mutual(same='g'))", "Persist(~nodeocov('x') + ttriple)", "memory('stability')"]


def inputs_from(seed):
    rng = np.random.default_rng(seed)
    ties = (rng.random((2, SIZE, SIZE)) < 0.4) & ~np.eye(SIZE, dtype=bool)
    g, x, w = rng.permutation(SIZE) % 2, rng.integers(90, size=SIZE), rng.random((SIZE, SIZE))
    return {"ties": ties[0], "before": ties[1], "g": g, "x": x, "w": w, "a": rng.random(2)}


def network_model(terms, inputs, order=range(SIZE)):
    def graph(ties):
        found = nx.DiGraph()
        found.add_nodes_from((f"n{k}", {x: int(inputs[x][k]) for x in "gx"}) for k in order)
        found.add_edges_from((f"n{i}", f"n{j}") for i, j in np.argwhere(ties))
        w = inputs["w"][np.ix_(order, order)]
        return jaxdice.as_network(found, tie_covariates={"w": w, "s": w + w.T})

    is_panel = terms in IN_PANEL
    data = [graph(inputs["before"]), graph(inputs["ties"])] if is_panel else graph(inputs["ties"])
    formula = "edges + " + terms.format(a=inputs["a"][0])
    offset = inputs["a"] / 100 if "offset" in terms else None
    return jaxdice.ergm(data, formula, offset=offset, panel=is_panel), data


def with_one_change(inputs, name, rng):
    values = inputs[name].copy()
    place = tuple(rng.choice(len(values), values.ndim, replace=False))
    values[place] = values[place] == 0 if name in ("ties", "before", "g") else values[place] + 1
    return inputs | {name: values}


def log_densities(problem):
    """Of the data and of random networks, from the statistics alone."""
    rng = np.random.default_rng(0)
    states = [
        np.asarray(problem.data),
        *((rng.random((20, SIZE, SIZE)) < 0.6) * (1 - np.eye(SIZE))),
    ]
    summary = problem.model.summary
    naturals = summary.naturals.at(np.sin(1 + np.arange(len(problem.start))))
    return np.array([summary.raw(state) @ naturals for state in states])


def is_refused(fitted, problem):
    try:
        require_fitted(fitted.record(), problem.given_model, problem.start, problem.given_data)
    except jaxdice.InputError:
        return True
    return False


@settings(max_examples=2)
@given(st.integers(0, 10**6))
@pytest.mark.parametrize("terms", [*FORMULAS, *IN_PANEL, "dyadcov('s')"])
def test_any_input_that_changes_the_density_changes_the_identity(terms, seed):
    inputs = inputs_from(seed)
    first = make_problem(*network_model(terms, inputs))
    changes = 0
    for name in inputs:
        changed = with_one_change(inputs, name, np.random.default_rng(seed))
        second = make_problem(*network_model(terms, changed))
        is_other = (
            fingerprints.describe_data(first).model != fingerprints.describe_data(second).model
        )
        if not np.allclose(log_densities(first), log_densities(second), 0, 1e-9):
            changes += 1
            assert is_other and is_refused(first, second), name
        elif name == "w" and "cov(" not in terms:  # which it does not read
            assert not is_other and not is_refused(first, second)
    assert changes


@settings(max_examples=2)
@given(st.integers(0, 10**6), st.permutations(range(SIZE)))
@pytest.mark.parametrize("terms", FORMULAS + IN_PANEL)
def test_a_result_knows_its_network_in_any_order_and_precision(terms, seed, order):
    fitted = make_problem(*network_model(terms, inputs_from(seed)))
    with jax.enable_x64():
        assert not is_refused(fitted, make_problem(*network_model(terms, inputs_from(seed), order)))


def test_attributes_that_moved_to_other_nodes_are_seen():
    """By position the attributes are as they were, and by label the ties are."""
    inputs, order = inputs_from(0), np.roll(range(SIZE), 1)
    moved = inputs | {"x": inputs["x"][np.argsort(order)]}
    problems = [
        make_problem(*network_model("nodeocov('x')", *x)) for x in ([inputs], [moved, order])
    ]
    assert is_refused(*problems)


@pytest.mark.parametrize("name", ["spins", "height", "mask"])
def test_every_input_of_a_lattice_is_in_its_identity(name):
    def identity(spins, height, mask):
        model = jaxdice.ising_lattice((3, 3), mask=mask > 0, covariates={"height": height})
        return fingerprints.describe_data(make_problem(model, spins)).model

    inputs = {"spins": np.eye(3), "height": np.arange(9.0).reshape(3, 3), "mask": np.zeros((3, 3))}
    changed = inputs | {name: inputs[name] + np.eye(3, k=2)}
    assert identity(**inputs) == identity(**inputs) != identity(**changed)


def test_other_models_are_known_under_other_labels_and_in_either_precision():
    def problems(name):
        rng = np.random.default_rng(0)
        lattice = jaxdice.ising_lattice((3, 3), covariates={name: rng.random((3, 3))})
        answers = np.where(rng.random((40, 3)) < 0.1, np.nan, rng.integers(2, size=(40, 3)))
        table = {f"{name}{k}": column for k, column in enumerate(answers.T)}
        return make_problem(lattice, np.eye(3)), make_problem(jaxdice.ising_network(table), table)

    fitted = problems("a")
    with jax.enable_x64():
        assert not any(map(is_refused, fitted, problems("b")))


def test_a_walk_sees_static_fields_and_passes_over_labels_and_defaults():
    def record(*fields):
        return dataclasses.make_dataclass("Record", fields)

    old = record(("groups", tuple, jaxdice.static()), ("label", str, jaxdice.static(compare=False)))
    new = record(("groups", tuple), ("option", int, 3))
    assert walk(old((1, 2), "a")) == walk(old((1, 2), "b")) == walk(new((1, 2)))
    assert len({walk(x) for x in (new((1, 2)), new((2, 1)), new((1, 2), 4), new((1, 2, 0)))}) == 4


SCALE = {"density": 1.0, "link": 1.0, "log_z": 1.0, "term": 1}


def users_models():
    one = jaxdice.custom_model(
        lambda t, x: t * x - SCALE["density"] * x**2 / 2,
        base=jaxdice.normal(),
        log_z=lambda t: SCALE["log_z"] * t**2 / 2,
    )
    rows = jaxdice.regression(one, lambda t, z: SCALE["link"] * t * z, np.arange(3.0))
    hubs = jaxdice.ergm_term("hubs", lambda y: (y.sum(axis=1) >= 2 + SCALE["term"]).sum())
    network = jaxdice.ergm(np.zeros((5, 5)), "hubs", terms={"hubs": hubs})
    return make_problem(rows, np.ones(3), None, 0.0), make_problem(network, np.zeros((5, 5)))


@pytest.mark.parametrize("name", SCALE)
def test_a_global_that_a_users_function_reads_is_part_of_the_model(name, monkeypatch):
    problem = users_models()[name == "term"]
    details = problem.record()
    check = functools.partial(
        require_fitted, details, problem.given_model, problem.unravel(problem.start)
    )
    check()
    before = fingerprints.describe_model(problem)["programs"]
    monkeypatch.setitem(SCALE, name, 2)
    with pytest.raises(jaxdice.InputError, match="not the model that was fitted"):
        check()
    assert fingerprints.describe_model(users_models()[name == "term"])["programs"] != before
    with jax.enable_x64(), pytest.warns(UserWarning, match="your code cannot be compared"):
        check()


def test_an_array_that_was_changed_in_place_is_seen():
    weights = np.ones(3)
    model = jaxdice.custom_model(lambda t, x: t * x @ weights, base=jaxdice.normal(np.zeros(3)))
    problem = make_problem(model, np.ones(3), None, 0.0)
    details, theta = problem.record(), problem.unravel(problem.start)
    problem.log_terms(np.zeros((1, 1)))  # a compiled program now holds its values
    require_fitted(details, model, theta)
    weights += 1
    with pytest.raises(jaxdice.InputError, match="not the model that was fitted"):
        require_fitted(details, model, theta)


def test_a_new_option_refuses_no_stored_run_until_it_is_set(monkeypatch):
    raw = {"model": {"kind": "ising", "data": "cells.csv"}}
    stored = Identity.from_record(Identity(resolved(validate(raw))).as_record())

    class Later(schema.PosteriorStudy):
        thinning: int = 3

    monkeypatch.setitem(schema.KINDS, "posterior", Later)
    usual, chosen = (
        Identity(resolved(validate(x)), with_defaults=with_defaults)
        for x in (raw, raw | {"thinning": 4})
    )
    assert usual.change_from(stored) is None
    assert "thinning was '3' and is now '4'" in chosen.change_from(stored)


def test_a_run_goes_on_on_another_device_where_its_programs_differ(tmp_path):
    def fit(**options):
        return jaxdice.fit_ergm(np.eye(5, k=1) + np.eye(5, k=-1), "edges", out=tmp_path, **options)

    first = fit(ess=200)
    record = json.loads((tmp_path / "run.json").read_text())
    record["code"][0]["programs"] = "other"
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(jaxdice.StorageError, match="has changed since"):
        fit(ess=200)
    record["code"][0]["setting"] = record["code"][0]["setting"].replace("cpu", "gpu")
    (tmp_path / "run.json").write_text(json.dumps(record | {"backend": "gpu", "devices": 8}))
    np.testing.assert_array_equal(fit(ess=200).mean, first.mean)


def test_a_replacement_goes_on_under_the_tag_of_another_device(tmp_path, monkeypatch):
    fit = functools.partial(jaxdice.fit_ergm, np.eye(5, k=1) + np.eye(5, k=-1), "edges", ess=200)
    fit(out=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("jaxdice.app.configs.stored._save", lambda result, place: 1 / 0)
        fit(out=tmp_path, seed=1, overwrite=True)
    next(tmp_path.glob("replacement-*")).rename(tmp_path / "replacement-other")
    assert fit(out=tmp_path, seed=1).details["seed"] == 1
    assert not list(tmp_path.glob("replacement-*"))


def test_python_refuses_another_model_or_other_data_after_a_fit():
    inputs = inputs_from(1)
    model, data = network_model("absdiff('x')", inputs)
    other_model = network_model("absdiff('x')", inputs | {"x": 12 * inputs["x"]})
    other_ties = network_model("absdiff('x')", inputs | {"ties": inputs["before"]})
    calls = (jaxdice.marginal_effects, jaxdice.tie_probabilities, jaxdice.goodness_of_fit)
    for result in (jaxdice.fit(model, data, ess=200), jaxdice.maximum_likelihood(model, data)):
        for call in calls:
            with warnings.catch_warnings(action="error"):
                call(model, data, result, num_draws=10)
            with pytest.raises(jaxdice.InputError, match="not the model that was fitted"):
                call(*other_model, result)
            with pytest.raises(jaxdice.InputError, match="not the data that were fitted"):
                call(*other_ties, result)
        with pytest.raises(jaxdice.InputError, match="check_model=False"):
            jaxdice.simulate(other_model[0], result)
        assert len(jaxdice.simulate(other_model[0], result, num_draws=2, check_model=False)) == 2


@pytest.mark.parametrize(
    "term", ["absdiff('g')", pytest.param("mutual(same='g')", marks=pytest.mark.slow)]
)
def test_commands_refuse_a_corrected_attribute(cli, tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxdice.app.configs.report._as_files", lambda figures, format: {})
    ties = np.argwhere(sum(inputs_from(0)[x] for x in ("ties", "before")))

    def write(rows):
        (tmp_path / "nodes.csv").write_text("id,g\n" + "".join(f"n{k},{g}\n" for k, g in rows))

    (tmp_path / "ties.csv").write_text("from,to\n" + "".join(f"n{i},n{j}\n" for i, j in ties))
    fit = ("fit", "ergm", "ties.csv", "--nodes", "nodes.csv", "--directed", "--ess", 200)
    fit += ("--formula", f"edges + {term}", "--out", "fit")
    write((k, k % 2) for k in range(SIZE))
    assert cli(*fit)[0] == 0
    write((k, k % 2) for k in reversed(range(SIZE)))
    assert cli("margins", "fit")[0] == 0
    write((k, k // 4) for k in range(SIZE))
    code, output = cli(*fit)
    assert code == 5 and "has changed since" in output
    for command in ("margins", "gof", "simulate", "export"):
        code, output = cli(command, "fit")
        assert code == 2 and "have changed since" in output
