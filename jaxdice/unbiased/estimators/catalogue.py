"""The built-in estimators, by the names that configs and the command line use."""

from jaxdice.unbiased.estimators import averages
from jaxdice.unbiased.estimators.base import Estimator
from jaxdice.unbiased.estimators.block_poisson import block_poisson
from jaxdice.unbiased.estimators.fce import fce
from jaxdice.unbiased.estimators.rbbce import averaged_rbbce, rbbce
from jaxdice.unbiased.estimators.taylor import taylor

ESTIMATORS: dict[str, Estimator] = {
    "averaged_rbbce": averaged_rbbce,
    "rbbce": rbbce,
    "fce": fce,
    "iae": averages.iae,
    "lyne": averages.lyne,
    "multilevel": averages.multilevel,
    "taylor": taylor,
    "block_poisson": block_poisson,
    "biased": averages.biased,
}
