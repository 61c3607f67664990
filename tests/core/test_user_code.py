import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdice
from jaxdice.core.user_code import Code, current, traced_now, untraced, with_code_of

X = jnp.arange(1.0, 4.0)


def runner():
    """A public call in miniature, and a list that grows each time that its program is traced."""
    traces = []

    @jax.jit
    def program(code, x):
        traces.append(1)
        return code(x)

    def call(code, x=X, exercise=lambda code, x: code(x)):
        with current(code, exercise, x) as now:
            return np.asarray(program(now, x))

    return call, traces


EDITS = {
    "number": lambda held, k: setattr(held, "number", float(k)),
    "array": lambda held, k: setattr(held, "array", jnp.full(3, float(k))),
    "first": lambda held, k: held.first.fill(k),
    "second": lambda held, k: held.second.fill(k),
    "scalar": lambda held, k: held.scalar.fill(k),
    "narrow": lambda held, k: held.narrow.fill(k),
    "function": lambda held, k: setattr(held, "function", (jnp.sin, jnp.cos, jnp.tanh)[k]),
    "length": lambda held, k: setattr(held, "length", k),
}


@settings(max_examples=12)
@given(st.lists(st.tuples(st.sampled_from(list(EDITS)), st.integers(0, 2)), min_size=4, max_size=6))
def test_after_any_edits_a_call_gives_what_the_function_now_gives(edits):
    held = types.SimpleNamespace(number=1.0, array=jnp.ones(3), function=jnp.sin, length=1)
    held.scalar = np.ones(())
    held.first, held.second, held.narrow = np.ones(3), np.ones(3), np.ones(3, np.float32)

    def function(x):
        total = held.number * x + 3 * x * held.scalar + 2 * x * held.first + 5 * x * held.second
        total += held.array - held.narrow
        return jax.lax.fori_loop(0, held.length, lambda _, y: y + held.function(x), total)

    x = np.asarray(X, float)
    for name, k in [("length", 1), *edits, ("scalar", 3), ("first", 3)]:
        EDITS[name](held, k)
        wanted = (held.number + 3 * held.scalar + 2 * held.first + 5 * held.second) * x
        wanted += np.asarray(held.array)
        wanted += held.length * np.asarray(held.function(X)) - held.narrow
        np.testing.assert_allclose(CALL(Code(function)), wanted, atol=1e-5)


CALL, _ = runner()


@pytest.mark.parametrize("as_array", [np.array, jnp.array])
def test_new_arrays_in_a_new_function_are_arguments_of_the_old_program(as_array):
    call, traces = runner()
    for scale in (1.0, 2.0, 3.0):
        matrix = as_array(scale * np.eye(3))
        np.testing.assert_allclose(call(Code(lambda x, m=matrix: m @ x)), scale * X)
    assert len(traces) == 1


def test_arrays_are_lifted_at_types_that_were_not_tried():
    call, traces = runner()
    offset = np.zeros(3)
    code = Code(lambda x: x + offset)
    for _ in range(3):
        offset += 1
        found = call(code, jnp.arange(3), lambda code, x: code(x * 1.0))
        np.testing.assert_allclose(found, np.arange(3) + offset)
    assert len(traces) == 1


@pytest.mark.parametrize(
    "exercise", [lambda *_: None, lambda *_: 1 / 0, lambda code, x: code(x[0])]
)
def test_a_program_that_holds_what_the_key_lacks_is_never_used_again(exercise):
    call, _ = runner()
    held = {"scalar": jnp.ones(()), "vector": np.zeros(3)}
    code = Code(lambda x: x + held["vector" if x.ndim else "scalar"])
    for _ in range(2):
        held["vector"] += 1
        np.testing.assert_allclose(call(code, X, exercise), X + held["vector"])


@pytest.mark.parametrize("kind", ["scan", "fori_loop", "while_loop", "cond", "checkpoint"])
def test_a_body_that_jax_has_cached_is_read_again(kind):
    held = {"number": 0.0, "array": X}

    def add(x):
        return x + held["number"] + held["array"]

    function = {
        "scan": functools.partial(jax.lax.scan, lambda x, _: (add(x), x), length=1),
        "fori_loop": functools.partial(jax.lax.fori_loop, 0, 1, lambda _, x: add(x)),
        "while_loop": functools.partial(jax.lax.while_loop, lambda x: x[0] == 1, add),
        "cond": functools.partial(jax.lax.cond, True, add, jnp.sin),
        "checkpoint": jax.checkpoint(add),
    }[kind]
    call, _ = runner()
    for number, array in [(0.0, X), (1.0, X), (1.0, 2 * X)]:
        held.update(number=number, array=array)
        found = call(Code(lambda x: jax.tree.leaves(function(x))[0]))
        np.testing.assert_allclose(found, X + number + array)


def test_a_callback_that_is_written_in_place_compiles_once():
    call, traces = runner()
    for _ in range(2):
        found = call(Code(lambda x: jax.pure_callback(lambda y: np.sqrt(y), x, x)))
    np.testing.assert_allclose(found**2, X, rtol=1e-6)
    np.testing.assert_allclose(call(Code(lambda x: jax.pure_callback(lambda y: -y, x, x))), -X)
    assert len(traces) == 2


def test_a_constant_inside_the_users_own_jit_counts():
    call, _ = runner()
    for scale in (1.0, 2.0):
        vector = np.full(3, scale)
        np.testing.assert_allclose(call(Code(jax.jit(lambda x, v=vector: v * x))), scale * X)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_global_that_only_a_rule_for_the_derivative_reads_counts(kind):
    slope = np.zeros(3)
    if kind == "jvp":
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    else:
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    gradient = jax.jit(lambda code: jax.grad(lambda x: code(x).sum())(X))
    for value in (1.0, 2.0):
        slope = np.full(3, value)
        code, _ = traced_now(Code(function), lambda code: code(X))
        np.testing.assert_allclose(gradient(code), slope)


def test_a_subclass_is_keyed_on_what_its_methods_read_and_not_on_its_fields():
    shift = np.zeros(3)

    @jaxdice.pytree
    class Shifted(jaxdice.WeightSource):
        scale: float

        def draw(self, keys, prepared, strata):
            return self.scale * prepared + shift

        def __call__(self, x):
            return self.draw(None, x, None)

    call, traces = runner()
    for scale, value, count in [(1.0, 0, 1), (2.0, 0, 1), (2.0, 1, 2), (3.0, 0, 2)]:
        shift[:] = value
        np.testing.assert_allclose(call(Shifted(scale)), scale * X + value)
        assert len(traces) == count


def test_a_model_as_the_user_holds_it_has_no_leaves_of_its_functions():
    source = jaxdice.ais(lambda t, x: x @ X, base=jaxdice.normal(X), kernel=jaxdice.hmc(0.1))
    now, stamp = traced_now(source.path, lambda path: path.exercise(0.0))
    assert stamp is None and any(leaf is X for leaf in jax.tree.leaves(now))
    assert jax.tree.leaves(source.path) == jax.tree.leaves(untraced(now)) == []
    assert jax.tree.structure(with_code_of(now, untraced(now))) == jax.tree.structure(now)


@pytest.mark.parametrize(
    ("build", "first", "second"),
    [(jaxdice.gibbs, 2, 3), (jaxdice.hmc, 0.1, 0.2), (jaxdice.random_walk, 0.1, 0.2)],
)
def test_built_in_kernels_are_equal_if_their_settings_are(build, first, second):
    assert build(first) == build(first) != build(second)
