"""Maximum pseudo-likelihood: logistic regression of each binary entry on the rest. It is quick and
biased, and serves as a starting point."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdice.core.errors import InputError
from jaxdice.models.logistic import logistic_fit
from jaxdice.models.model import Model, observed_design, read_data


def maximum_pseudo_likelihood(model: Model, data: Any) -> Float[np.ndarray, " parameters"]:
    """For ERGMs, Ising models, and a linear `exponential_family` with `changes`.

    Missing ties are left out, and count as absent for the others.

    Examples:
        >>> network = jaxdice.florentine_business()
        >>> jaxdice.maximum_pseudo_likelihood(jaxdice.ergm(network, "edges"), network).round(2)
        array([-1.95])
    """
    state, missing = read_data(model, data)
    design = observed_design(model, state, missing)
    if design is None or model.feature_lift(state).is_curved:
        raise InputError("This model defines no pseudo-likelihood. Use maximum_likelihood.")
    return logistic_fit(*design, precision=1e-10)[0]
