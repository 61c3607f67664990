"""The built-in estimators, by the names that configs and the command line use."""

from jaxdice.estimators import averages
from jaxdice.estimators.base import Estimator
from jaxdice.estimators.block_poisson import block_poisson
from jaxdice.estimators.fce import fce
from jaxdice.estimators.rbbce import averaged_rbbce, rbbce
from jaxdice.estimators.taylor import taylor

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
