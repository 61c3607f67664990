"""What a figure reads of a posterior. Results draw themselves, so figures cannot import them."""

from typing import Any, Protocol

import numpy as np

from jaxdice.results.draws.draws import Draws


class Shown(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def draws(self) -> Draws: ...

    @property
    def trustworthy(self) -> bool: ...

    @property
    def details(self) -> dict[str, Any]: ...

    @property
    def parameters(self) -> dict[str, dict[str, float]]: ...

    def quantile(self, levels: Any) -> np.ndarray: ...

    def sample(self, count: int) -> np.ndarray: ...
