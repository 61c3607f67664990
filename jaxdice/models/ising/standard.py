"""An Ising model's covariates and weights, standardised in float64."""

import dataclasses

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxdice.models.ising.structure import Structure
from jaxdice.models.priors.standardising import in_chunks, products_among, standardising_matrix

_FLIP = 2  # of a spin, from -1 to +1: its change statistic is twice its covariate


def standard_form(
    structure: Structure, design: np.ndarray, strengths: np.ndarray | None
) -> tuple[np.ndarray, Structure] | None:
    """The matrix to theta from the coefficients of the standardised structure, and that."""
    if design.shape[1] == 1 and strengths is None:
        return None
    covariates = _FLIP * design[design[:, 0] != 0, 1:].T
    products = [(), *((k,) for k in range(len(covariates)))]
    numeric = products_among(dict(enumerate(covariates)))
    fields = standardising_matrix(products, numeric, in_chunks(covariates))
    fields[0, 1:] /= _FLIP  # alpha's change statistic is 2 as well, and stays so
    unit = 1.0 if strengths is None else float(np.sqrt(np.mean(strengths**2))) or 1.0
    standard = jax.device_put((design @ fields, None if strengths is None else strengths / unit))
    structure = dataclasses.replace(structure, design=standard[0], strengths=standard[1])
    return block_diag(fields, 1 / unit), structure
