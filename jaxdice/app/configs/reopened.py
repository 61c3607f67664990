"""A stored fit with its model and data, which are read again and must be those that it had."""

import itertools
from pathlib import Path

import jax

from jaxdice.app.configs.config import load_config
from jaxdice.app.configs.jobs import prepare
from jaxdice.app.configs.parts import Subject, build_subject
from jaxdice.app.configs.schema import ErgmModel, Imported, IsingModel, PosteriorStudy
from jaxdice.core.errors import InputError
from jaxdice.files.storage.identity import Identity
from jaxdice.files.storage.owned import find_own
from jaxdice.files.storage.results import load_posterior
from jaxdice.files.storage.workspace import began_before_0_6, keeps_earlier_prior, stored_record
from jaxdice.fitting.problem import make_problem
from jaxdice.models.absence import NO_TIES, OUTSIDE
from jaxdice.models.fingerprints import require_fitted
from jaxdice.results.posterior.result import Posterior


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
    errors = []
    for readings in _readings_before_0_6(config) if began_before_0_6(folder) else [[config]]:
        try:
            subject = _as_fitted(folder, posterior, Identity.from_record(record), readings, inputs)
            return subject, posterior.with_details(fingerprints=None)  # they need no second check
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _as_fitted(
    folder: Path, posterior: Posterior, old: Identity, readings: list[PosteriorStudy], inputs: Path
) -> Subject:
    config, subject = _first_readable(readings, inputs)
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
        _require_same_run(folder, old, config, inputs)
    return subject


def _readings_before_0_6(config: PosteriorStudy) -> list[list[PosteriorStudy]]:
    """Those releases guessed what is now asked. The run's record shows which group is as it was,
    and of each group the first that can be read is tried."""
    model = config.model
    guesses: dict[str, list] = {"encoding": [None, "cp1252"]}
    groups: list[dict[str, str]] = [{}]
    if isinstance(model, IsingModel):
        guesses |= {"absent": [OUTSIDE], "decimal": [None, "."]}
    elif isinstance(model, ErgmModel):
        guesses |= {"decimal": [None, "."], "undirected": [None, not model.directed]}
        # Each network of an edge list had only its own ids, but an empty row named nobody.
        groups = [{"absent": x} for x in [OUTSIDE] * bool(model.by and not model.nodes) + [NO_TIES]]
    elif isinstance(model, Imported):
        return [[config]]
    settings = [
        dict(zip(guesses, own, strict=True)) for own in itertools.product(*guesses.values())
    ]
    return [
        [config.model_copy(update={"model": model.model_copy(update=x | group)}) for x in settings]
        for group in groups
    ]


def _first_readable(configs: list[PosteriorStudy], inputs: Path) -> tuple[PosteriorStudy, Subject]:
    errors = []
    for config in configs:
        try:
            return config, build_subject(config, inputs)
        except InputError as error:
            errors.append(error)
    raise InputError(
        f"The fit's data cannot be read again. {errors[0]} If its config has relative paths, name "
        "that config's folder with inputs=."
    )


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
