"""Tell whether an imported model's code has changed since a run began.

The traced programs show every edit, but their text differs among versions of JAX and jaxdice. So
their values at a few fixed thetas are kept too, and those are compared across an upgrade.
"""

import re
from typing import Any

import jax
import numpy as np

import jaxdice
from jaxdice.core.fingerprints import fingerprint, values_fingerprint
from jaxdice.fitting.problem import Problem
from jaxdice.models.model import annealing_path

_THETAS = 8


def describe_code(problem: Problem) -> dict[str, Any]:
    model, unravel = problem.model, problem.unravel

    def of_weights(flat: jax.Array) -> list:
        """The base, the kernel and any log Z, of each group's first observation."""
        found: list = []
        for group in model.groups(unravel(flat), problem.data):
            params, state = jax.tree.map(lambda x: x[0], (group.params, group.states))
            if path := annealing_path(group.model):
                found += [path.log_ratio(params, path.as_state(params, state))]
                found += [group.model.known_log_z(params)]
        return found

    def values(flat: jax.Array) -> list:
        return [problem.prior(unravel(flat)), problem.log_data(unravel(flat)), *of_weights(flat)]

    def everything(flat: jax.Array) -> list:
        groups = model.groups(unravel(flat))
        sources = [(g.model.sampler(1), g.params) for g in groups if annealing_path(g.model)]
        key = jax.random.key(0)
        return [values(flat), [f(key, jax.tree.map(lambda x: x[0], own)) for f, own in sources]]

    traced = jax.make_jaxpr(everything)(problem.start)
    text = re.sub(r"0x[0-9a-f]+|\S+\.py:\d+", "", str(traced))
    constants = [
        x for x in traced.consts if not jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended)
    ]
    steps = np.sin(np.outer(np.arange(_THETAS), 1.7 + np.arange(len(problem.start))))
    thetas = problem.start + steps * np.geomspace(0.03, 3, _THETAS)[:, None]
    found = np.array(jax.tree.leaves(jax.jit(jax.vmap(values))(thetas)), float)
    found = np.nan_to_num(np.append(problem.start, found), nan=-1e300).clip(-1e300, 1e300)
    precision = jax.dtypes.result_type(float)
    return {
        "setting": f"jaxdice {jaxdice.__version__}, jax {jax.__version__}, {precision}",
        "programs": fingerprint(text.encode(), values_fingerprint(constants).encode()),
        "values": found.tolist(),
    }
