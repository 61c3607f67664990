"""Features of theta in which a log density is linear, or so nearly that surrogates may use them."""

from typing import Any, ClassVar

import numpy as np

from jaxdice.core.pytrees import pytree


@pytree
class Lift:
    """This one is theta itself. Arrays hold one theta, or many on their first axes."""

    is_curved: ClassVar[bool] = False

    def __call__(self, thetas: Any) -> Any:
        """In JAX or NumPy."""
        return thetas

    def jacobian(self, thetas: np.ndarray) -> np.ndarray:
        """(..., features, theta)."""
        size = thetas.shape[-1]
        return np.broadcast_to(np.eye(size), (*thetas.shape, size))

    def pulled_back(self, thetas: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """From gradients in the features to gradients in theta."""
        if not self.is_curved:
            return gradients
        return np.einsum("...f,...ft->...t", gradients, self.jacobian(thetas))
