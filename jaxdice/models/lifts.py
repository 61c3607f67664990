"""Features of theta in which a log density is linear, or so nearly that surrogates may use them."""

from typing import Any

import numpy as np

from jaxdice.core.pytrees import pytree


@pytree
class Lift:
    """This one is theta itself. Arrays hold one theta, or many on their first axes."""

    @property
    def decays(self) -> list[int]:
        """The entries of theta that bend the features. They are positive, and of the order of 1.
        With them held still, the features are linear in the others."""
        return []

    def __call__(self, thetas: Any) -> Any:
        """In JAX or NumPy."""
        return thetas

    def jacobian(self, thetas: np.ndarray) -> np.ndarray:
        """(..., features, theta)."""
        size = thetas.shape[-1]
        return np.broadcast_to(np.eye(size), (*thetas.shape, size))

    def pulled_back(self, thetas: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From gradients in the features to gradients in theta."""
        if not self.decays:
            return slopes
        return np.einsum("...f,...ft->...t", slopes, self.jacobian(thetas))

    def with_decays_held(
        self, rows: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From rows for the features, to rows for the other entries of theta, and their places."""
        places = np.setdiff1d(np.arange(len(theta)), self.decays)
        return (rows @ self.jacobian(theta)[:, places] if self.decays else rows), places
