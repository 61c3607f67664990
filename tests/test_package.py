import ast
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdice
from tests.support import ROOT, finish, start_python

LAYERS = [
    *("core", "estimators", "roulette", "annealing", "models", "posterior", "samplers"),
    *("gradients", "runs", "fitting", "readers", "storage", "plots", "studies", "cli"),
]


def test_the_numerical_interface_loads_no_heavy_library_and_changes_no_setting():
    script = """
import sys, jaxdice
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
jaxdice.reciprocal_z, jaxdice.fit, jaxdice.fit_ergm, jaxdice.log_z
assert before.items() <= jax.config.values.items()
print({"matplotlib", "xarray", "h5py", "networkx", "pydantic", "tqdm", "pandas"} & set(sys.modules))
"""
    assert finish(start_python("-c", script))[0].strip() == "set()"


def test_help_does_not_import_jax():
    out, imports = finish(
        start_python("-X", "importtime", "-m", "jaxdice", "fit", "ergm", "--help")
    )
    assert "--formula" in out and "jaxdice.cli" in imports
    assert not re.search(r"\| +(jax|numpy)$", imports, re.MULTILINE)


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "jaxdice" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text()))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {name.split(".")[1] for name in modules if name.startswith("jaxdice.")}
            assert not used & set(LAYERS[rank + 1 :]), path


def entry_points():
    network, lattice = jaxdice.florentine_business(), jaxdice.ising_lattice((4, 4))
    ergm = jaxdice.ergm(network, "edges + gwesp(0.5, fixed=TRUE)")
    custom = jaxdice.iid(
        jaxdice.custom_model(
            lambda t, x: t @ x - x @ x, base=jaxdice.normal(np.zeros(2)), kernel=jaxdice.hmc(0.1)
        ),
        3,
    )
    spins, law = np.ones((4, 4)), jaxdice.power_law(1.1)

    def step(algorithm):
        return lambda key, theta: algorithm.step(key, algorithm.init(theta, key))

    return {
        "estimators": lambda key, x: [
            e(key, x, law) for e in (jaxdice.rbbce, jaxdice.fce, jaxdice.iae)
        ],
        "reciprocal_z": lambda key, x: jaxdice.reciprocal_z(
            key, custom.sampler(), x, num_trials=99
        ),
        "mh": step(
            jaxdice.pseudo_marginal_mh(jaxdice.unbiased_posterior(ergm, network), step_size=0.1)
        ),
        "slice": step(
            jaxdice.pseudo_marginal_slice(jaxdice.unbiased_posterior(lattice, spins), width=1.0)
        ),
        "exchange": step(jaxdice.exchange(lattice, spins, step_size=0.1)),
        "approximate": step(jaxdice.approximate_exchange(ergm, network, step_size=0.1, sweeps=2)),
        "gradient": lambda key, x: jax.grad(lambda x: jaxdice.log_z(key, lattice, x))(x),
    }


def test_every_entry_point_lowers_for_cuda_with_no_host_callback():
    def lowered(function):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])
        return exported(jax.random.key(0), jnp.zeros(2)).mlir_module()

    for name, function in entry_points().items():
        program = lowered(lambda *arguments, f=function: jax.tree.leaves(f(*arguments)))
        assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", program), name
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowered(lambda key, x: jax.pure_callback(np.sin, x, x))


def test_chunks_are_wider_on_an_accelerator(monkeypatch):
    sampler = jaxdice.ising_lattice((10, 30)).sampler()
    on_cpu = sampler.cpu_lanes()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sampler.lanes() >= 32 * on_cpu
