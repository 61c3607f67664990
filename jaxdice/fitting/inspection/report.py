"""Check a model before it is fitted."""

import dataclasses

import numpy as np
from jax.flatten_util import ravel_pytree

from jaxdice.core.errors import InputError
from jaxdice.core.pytrees import PyTree, as_arrays
from jaxdice.core.runs.journal import checked_seed
from jaxdice.core.text import plain
from jaxdice.core.user_code import current
from jaxdice.fitting.inspection.inspection import SWEEPS, Inspector
from jaxdice.models.exercise import exercise_model
from jaxdice.models.frames import frame_as_data
from jaxdice.models.model import Model, by_name, names_of, read_data, require_model
from jaxdice.results.draws.verdict import Check
from jaxdice.unbiased.annealing.schedule import schedule


@dataclasses.dataclass(frozen=True, repr=False)
class ModelReport:
    warnings: tuple[str, ...]
    checks: dict[str, str]  # "passed", "failed", or "not run" and why

    @property
    def ok(self) -> bool:
        return not self.warnings

    def __repr__(self) -> str:
        faults = [f"warning: {plain(warning)}" for warning in self.warnings]
        return "\n".join([*_check_lines(self.checks), f"ok: {'yes' if self.ok else 'NO'}", *faults])


def _check_lines(outcomes: dict[str, str]) -> list[str]:
    """A line for each verdict, with the checks that had it, and why any did not run."""
    lines = []
    for verdict in ("passed", "failed", "not run"):
        by_reason: dict[str, list[str]] = {}
        for name, outcome in outcomes.items():
            if outcome.startswith(verdict):
                by_reason.setdefault(outcome.partition(": ")[2], []).append(name)
        parts = [", ".join(names) + (why and f" ({why})") for why, names in by_reason.items()]
        if parts:
            lines.append(plain(f"checks {verdict}: {'; '.join(parts)}"))
    return lines


def check_model(model: Model, theta: PyTree, *, data: PyTree = None, seed: int = 0) -> ModelReport:
    """Look for slips in a model's base, kernel and data, at one theta.

    A fit runs the same checks, across its posterior.

    Returns:
        A report. `ok` is false if there are `warnings`, each of which names a fault and its fix.
        `checks` gives the outcome of each check, or why it could not run.

    Examples:
        >>> lacks_its_constant = jaxdice.Distribution(jax.random.normal, lambda x: -x**2 / 2)
        >>> model = jaxdice.custom_model(lambda t, x: -t * x**2, base=lacks_its_constant)
        >>> report = jaxdice.check_model(model, 1.0)
        >>> report.ok, report.checks["base's constant"]
        (False, 'failed')
    """
    require_model(model)
    rng = np.random.default_rng(checked_seed(seed))
    theta = as_arrays(by_name(model, theta), float)
    flat, unravel = ravel_pytree(theta)
    state = None
    checks = []
    if data is not None:
        try:
            state = read_data(model, frame_as_data(model, theta, data))[0]
            log_density = model.log_density_of(state)(theta)
        except InputError as error:
            state = None
            checks = [Check("data", str(error))]
        else:
            fault = "The density of the data is zero or NaN at this theta. Check the data."
            checks = [Check("data", None if np.isfinite(log_density).all() else fault)]
    with current(model, exercise_model, theta, state) as model:
        inspector = Inspector(model, state, unravel, names_of(model, theta))
        found = inspector.inspect(rng, np.asarray(flat, float)[None], schedule(SWEEPS)).checks
    outcomes = {check.name: check for check in checks}
    outcomes |= {c.name: c for c in found if c.fault or c.name not in outcomes}
    faults = tuple(check.fault for check in outcomes.values() if check.fault)
    return ModelReport(faults, {name: check.outcome for name, check in outcomes.items()})
