import itertools

import jax

import jaxdice
from jaxdice.core.pytrees import pytree, static


def test_look_alike_estimators_laws_and_priors_have_different_structures():
    estimators = (jaxdice.iae, jaxdice.lyne, jaxdice.multilevel, jaxdice.biased)
    laws = (jaxdice.power_law(1.1), jaxdice.geometric(0.5))
    coupled = (jaxdice.fce.with_options(burn_in=1), jaxdice.rbbce)
    priors = (jaxdice.normal(0.0, 1.0), jaxdice.uniform(0.0, 1.0))
    for one, other in itertools.combinations((*estimators, *coupled, *laws, *priors), 2):
        assert jax.tree.structure(one) != jax.tree.structure(other)


def test_jit_never_runs_the_program_of_a_look_alike_class():
    """A mix-up needs two classes to meet in a hash table, so there are many."""
    classes = [pytree(type("Alike", (), {"number": number})) for number in range(100)]
    number_of = jax.jit(lambda instance: instance.number)
    assert [int(number_of(cls())) for cls in classes] == list(range(100))


def test_static_fields_are_kept_and_the_others_are_named_leaves():
    @pytree
    class Scaled:
        size: float
        unit: str = static(default="m")
        offset: float = 1.0

    doubled = jax.tree.map(lambda leaf: 2 * leaf, Scaled(3.0, "km"))
    assert (type(doubled), doubled.unit) == (Scaled, "km")
    named = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(doubled)}
    assert named == {".size": 6.0, ".offset": 2.0}
