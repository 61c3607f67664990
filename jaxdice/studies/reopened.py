"""A stored fit with its model and data, which are read again and must be those that it had."""

from pathlib import Path

import jax

from jaxdice.core.errors import InputError
from jaxdice.fitting.problem import make_problem
from jaxdice.models.fingerprints import require_fitted
from jaxdice.posterior.result import Posterior
from jaxdice.storage.identity import Identity
from jaxdice.storage.owned import find_own
from jaxdice.storage.results import load_posterior
from jaxdice.storage.workspace import keeps_earlier_prior, stored_record
from jaxdice.studies.config import load_config
from jaxdice.studies.jobs import prepare
from jaxdice.studies.parts import Subject, build_subject
from jaxdice.studies.schema import Imported, PosteriorStudy


def reopened(folder: Path, inputs: Path) -> tuple[Subject, Posterior]:
    """Paths in its config are relative to `inputs`."""
    posterior = load_posterior(folder)
    path = find_own(folder, "config.toml")
    record = stored_record(folder)
    if not (path and record and isinstance(config := load_config(path), PosteriorStudy)):
        raise InputError(
            f"{folder} holds no config as jaxdice wrote it, so its model is unknown. In Python, "
            "give the model and jaxdice.load_posterior's result to the function of this name."
        )
    try:
        subject = build_subject(config, inputs)
    except InputError as error:
        raise InputError(
            f"The fit's data cannot be read again. {error} If its config has relative paths, name "
            "that config's folder with inputs=."
        ) from None
    if "fingerprints" in posterior.details and not isinstance(config.model, Imported):
        problem = make_problem(subject.model, subject.data, None, subject.initial_theta)
        theta = problem.unravel(problem.start)
        try:
            require_fitted(posterior.details, subject.model, theta, subject.data)
        except InputError:
            raise InputError(
                f"The data have changed since {folder} was fitted. Restore them, or fit again."
            ) from None
    else:
        _require_same_run(folder, Identity.from_record(record), config, inputs)
    return subject, posterior.with_details(fingerprints=None)  # they need no second check


def _require_same_run(folder: Path, old: Identity, config: PosteriorStudy, inputs: Path) -> None:
    """A run's record can also judge old results, and code across an upgrade. But it depends on the
    precision, which `run_config` leaves to its caller."""
    changes = []
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            job = prepare(config, inputs, lambda _: None)
            job = job.earlier() if job.earlier and keeps_earlier_prior(folder) else job
        if not (change := job.identity.change_from(old, folder)):
            return
        changes.append(change)
    raise InputError(f"{folder} holds a fit, but {changes[0]}. Undo any change, or fit again.")
