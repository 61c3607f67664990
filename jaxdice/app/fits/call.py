"""One call of a fit, from its problem to its result."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdice.app.configs import fingerprints
from jaxdice.app.configs.stored import Job, job_on, options_at, run_job
from jaxdice.core.execution.devices import on_host
from jaxdice.core.options import fields_of
from jaxdice.core.runs.journal import Journal, checked_seed
from jaxdice.core.runs.progress import Display
from jaxdice.files.readers.decoding import PathLike
from jaxdice.files.storage.identity import Identity
from jaxdice.files.storage.results import load_posterior
from jaxdice.files.storage.workspace import Workspace
from jaxdice.fitting.checks.precision import in_safe_precision
from jaxdice.fitting.driver import run_fit
from jaxdice.fitting.options import FitKeys, FitOptions
from jaxdice.fitting.problem import Problem
from jaxdice.models.fingerprints import require_fitted
from jaxdice.results.posterior.data_groups import Origin, Site, origin_of
from jaxdice.results.posterior.result import Posterior

Finish = Callable[[Posterior, Problem], Posterior]


@dataclasses.dataclass(frozen=True)
class Call:
    options: FitOptions
    seed: int
    progress: bool | None
    out: PathLike | None
    overwrite: bool

    def run(
        self,
        build: Callable[[], Problem],
        finish: Finish = lambda posterior, problem: posterior,
        *,
        must_be_identified: bool = False,
        origin: Callable[[Posterior], Origin] | None = None,
    ) -> Posterior:
        """`finish` adds to the posterior before it is saved. `origin` is for one whose draws are
        then not those of the problem."""
        with on_host(), Display(self.progress) as display, in_safe_precision(build) as problem:

            def fitted(problem: Problem, journal: Journal, options: FitOptions) -> Posterior:
                posterior = run_fit(
                    problem, options, journal, must_be_identified=must_be_identified
                )
                return finish(posterior, problem)

            def job(problem: Problem) -> Job:
                def work(journal: Journal, place: Workspace) -> Posterior:
                    return fitted(problem, journal, options_at(place, self.options))

                return Job(self._identity(problem), work, {})

            like = jax.device_get(problem.unravel(problem.start))
            if self.out is None:
                posterior = fitted(problem, Journal(self.seed, display), self.options)
            else:
                run_job(job_on(problem, job), Path(self.out), display, overwrite=self.overwrite)
                posterior = load_posterior(self.out)
        model, data, details = problem.given_model, problem.given_data, posterior.details
        unchecked = origin_of(model, data, problem.names, like)

        def sites(draws: np.ndarray) -> list[Site]:
            require_fitted(details, model, like, data)  # they may have changed in place since
            return unchecked(draws)

        return dataclasses.replace(posterior, origin=origin(posterior) if origin else sites)

    def _identity(self, problem: Problem) -> Identity:
        config = {
            "kind": "call",
            "seed": checked_seed(self.seed),
            "method": self.options.method,
            "precision": str(jax.dtypes.result_type(float)),
            "fit": _stored_keys(self.options),
        }
        code = [fingerprints.describe_model(problem) | {"part": "model, prior or start"}]
        data = fingerprints.describe_data(problem)
        labels = fingerprints.describe_labels(problem)
        return Identity(config, data, code, labels, _with_defaults)


def _stored_keys(options: FitKeys) -> dict[str, Any]:
    """NumPy's numbers become Python's."""
    keys = {name: getattr(options, name) for name in fields_of(FitKeys)}
    return {
        name: x if x is None or isinstance(x, str | bool) else float(x) for name, x in keys.items()
    }


def _with_defaults(stored: dict[str, Any]) -> dict[str, Any]:
    """So that a new option refuses no stored run."""
    return stored | {"fit": _stored_keys(FitKeys()) | stored.get("fit", {})}
