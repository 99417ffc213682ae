"""Adam in the eigenbasis of each matrix's gradients, which is known as SOAP.

The features are strongly correlated, and plain Adam needs several times as many steps for them.
"""

import torch

_MOMENTUM, _MEMORY, _DECAY, _STEPS_IN_A_BASIS = 0.9, 0.98, 0.03, 20


class RotatedAdam:
    """Updates one tensor of weights from its gradient."""

    def __init__(self, weights: torch.Tensor) -> None:
        self._weights, self._steps = weights, 0
        rows, columns = torch.atleast_2d(weights).shape
        self._mean, self._square = torch.zeros(2, rows, columns)
        self._grams = [torch.zeros(side, side) for side in (rows, columns)]
        self._bases = [torch.eye(side) for side in (rows, columns)]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Take one step, and clear the gradient."""
        gradient, self._weights.grad = torch.atleast_2d(self._weights.grad), None
        if self._steps % 4 == 0:
            for gram, side in zip(self._grams, (gradient, gradient.T), strict=True):
                gram.lerp_(side @ side.T, 4 * (1 - _MEMORY))
        if self._steps % _STEPS_IN_A_BASIS == 0:
            self._turn()
        self._steps += 1
        left, right = self._bases
        gradient = left.T @ gradient @ right
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._square.lerp_(gradient**2, 1 - _MEMORY)
        size = (self._square / (1 - _MEMORY**self._steps)).sqrt() + 1e-9
        change = left @ (self._mean / size) @ right.T
        self._weights -= rate * (change.reshape(self._weights.shape) + _DECAY * self._weights)

    def _turn(self) -> None:
        """Find the bases anew, and carry the running means over to them."""
        bases = [torch.linalg.eigh(gram.double())[1].float() for gram in self._grams]
        left, right = (new.T @ old for new, old in zip(bases, self._bases, strict=True))
        self._mean = left @ self._mean @ right.T
        self._square = left**2 @ self._square @ right.T**2
        self._bases = bases
