"""The automatic fit of any model."""

import functools
from typing import Any

from jaxdice.app.fits.call import Call
from jaxdice.core.pytrees import PyTree
from jaxdice.files.readers.decoding import PathLike
from jaxdice.fitting.options import DEFAULT_ESS, DEFAULT_SECONDS, FitOptions
from jaxdice.fitting.problem import make_problem
from jaxdice.models.model import Model
from jaxdice.results.posterior.result import Posterior


def fit(
    model: Model,
    data: PyTree,
    *,
    prior: Any = None,
    initial_theta: PyTree | None = None,
    seed: int = 0,
    ess: float = DEFAULT_ESS,
    max_seconds: float = DEFAULT_SECONDS,
    method: str = "auto",
    route: str = "auto",
    max_memory_gb: float | None = None,
    progress: bool | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Posterior:
    """The exact posterior of theta, and the evidence. Look at `trustworthy` before using them.

    Args:
        prior: a log-density function of theta, a distribution with `log_prob`, or a pytree of
            those like theta. The evidence needs it normalised. The default is N(0, 100 I) on the
            model with its numeric covariates standardised; yours is on theta as it stands.
            Labelled entries are matched to the parameters by name, as are those of `initial_theta`.
        initial_theta: where to start, and the structure of theta. Built-in models need none.
        ess: sample until every parameter has this effective sample size...
        max_seconds: ...or until this time has passed.
        method: "importance"; "nuts", for many parameters; "mcmc", a random walk that gives no
            evidence; or "auto" for the first that does well.
        route: to Z, for testing one against another. "estimated" ignores a known Z, "fresh"
            anneals at each theta, and "anchored", "pooled" and "scored" share the work among many.
            "bridged" is the audit of "scored": it is slower, and rests on no burn-in.
        max_memory_gb: for the samples that one device draws at once. By default it is half the
            memory of an accelerator.
        progress: whether to show it. By default, only in a terminal or a notebook.
        out: a folder for checkpoints and the result. The same call then goes on after Ctrl-C, or
            with a larger `ess` or `max_seconds`, and gives a finished result back at once.
        overwrite: replace the run that is in `out`, once this one is finished.

    Raises:
        RefusalError: if no answer can be reached in the time.

    Examples:
        >>> model = jaxdice.custom_model(lambda t, x: t * x - x**2 / 2, base=jaxdice.normal(0, 1.5))
        >>> prior = jaxdice.normal(0.0, 1.0)
        >>> posterior = jaxdice.fit(model, 0.6, prior=prior, initial_theta=0.0)
        >>> posterior.mean.round(1), posterior.trustworthy
        (array([0.3]), True)
    """
    options = FitOptions(ess, max_seconds, route, method=method, max_memory_gb=max_memory_gb)
    call = Call(options, seed, progress, out, overwrite)
    return call.run(functools.partial(make_problem, model, data, prior, initial_theta))
