"""Functions of a degree or of a number of shared partners. They take NumPy or JAX arrays."""

import abc
import dataclasses
import math
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy


@dataclasses.dataclass(frozen=True)
class OfCount(abc.ABC):
    @abc.abstractmethod
    def __call__(self, count: Any) -> Any: ...

    def step(self, count: Any) -> Any:
        """The gain from one more."""
        return self(count + 1) - self(count)

    def at_zero(self) -> float:
        return float(self(np.zeros(1))[0])

    def binomial_mean(self, trials: int, chances: np.ndarray) -> np.ndarray:
        k = np.arange(trials + 1.0)
        p = chances[:, None]
        ways = gammaln(trials + 1) - gammaln(k + 1) - gammaln(trials - k + 1)
        return np.exp(ways + xlogy(k, p) + xlog1py(trials - k, -p)) @ self(k)


@dataclasses.dataclass(frozen=True)
class Choose(OfCount):
    size: int
    scale: float = 1.0

    def __call__(self, count: Any) -> Any:
        ways = count.__array_namespace__().ones_like(count) * self.scale
        for taken in range(self.size):
            ways = ways * (count - taken) / (taken + 1)
        return ways

    def step(self, count: Any) -> Any:
        return Choose(self.size - 1, self.scale)(count)


@dataclasses.dataclass(frozen=True)
class Between(OfCount):
    least: float
    beyond: float

    def __call__(self, count: Any) -> Any:
        return ((count >= self.least) & (count < self.beyond)).astype(count.dtype)


@dataclasses.dataclass(frozen=True)
class Power(OfCount):
    exponent: float

    def __call__(self, count: Any) -> Any:
        return count**self.exponent


@dataclasses.dataclass(frozen=True)
class Geometric(OfCount):
    """Each one more adds 1 - exp(-decay) times as much as the last."""

    decay: float

    def __call__(self, count: Any) -> Any:
        return -math.exp(self.decay) * count.__array_namespace__().expm1(count * self._log_ratio())

    def step(self, count: Any) -> Any:
        return count.__array_namespace__().exp(count * self._log_ratio())

    def _log_ratio(self) -> float:
        """Held finite, so that a count of zero gives a power of one."""
        return math.log1p(-math.exp(-self.decay)) if self.decay > 1e-15 else -1e3
