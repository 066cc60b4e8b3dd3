"""Adam, and SOAP: Adam in the eigenbases of each weight matrix's gradient covariances.

SOAP is from Vyas et al., arXiv:2409.11321. On networks this small an optimiser's cost is its
number of PyTorch calls, so this one keeps all moments in single vectors. It also avoids
`torch.optim`, whose first use spends two seconds on imports.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from cgkn.models.parts.networks import Shapes, unpack

DECAYS = {"adam": (0.9, 0.999), "soap": (0.95, 0.99)}
EPSILON = 1e-8
COVARIANCE_DECAY = 0.99
REFRESH_EVERY = 25
EARLY_REFRESHES = 5
LARGEST_SIDE = 512


def _quickest(tensor: Tensor) -> Any:
    """On the CPU, view it as a NumPy array, whose small products cost a third."""
    return tensor.numpy() if tensor.is_cpu else tensor


class _Rotation:
    """One matrix's eigenbases, on its left and its right, with its `move` and Adam's moments."""

    def __init__(self, move: Tensor, first: Tensor, second: Tensor) -> None:
        self.first, self.second = first, second
        self.bases = [torch.eye(size, dtype=move.dtype, device=move.device) for size in move.shape]
        self.covariances = [torch.zeros_like(basis) for basis in self.bases]
        self._move = _quickest(move)
        self._bases = [_quickest(basis) for basis in self.bases]
        self._covariances = [_quickest(covariance) for covariance in self.covariances]

    def enter(self) -> None:
        """The move is the gradient: add to its covariances, and write it in their eigenbases."""
        gradient, (left, right) = self._move, self._bases
        self._covariances[0] += gradient @ gradient.T
        self._covariances[1] += gradient.T @ gradient
        gradient[:] = left.T @ gradient @ right

    def leave(self) -> None:
        left, right = self._bases
        self._move[:] = left @ self._move @ right.T

    def refresh(self, decay: float) -> None:
        """Take one step of orthogonal iteration, and carry the moments into the new bases."""
        turns = []
        for basis, covariance in zip(self.bases, self.covariances, strict=True):
            image = covariance @ basis / (covariance.trace() + 1e-30) + 1e-6 * basis
            order = (basis * image).sum(0).argsort(descending=True, stable=True)
            new = torch.linalg.qr(image[:, order]).Q
            turns.append(basis.T @ new)
            basis.copy_(new)
            covariance.mul_(decay)
        self.first.copy_(turns[0].T @ self.first @ turns[1])
        self.second.copy_(turns[0].T.square() @ self.second @ turns[1].square())


def _rotates(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) > 0 and max(shape) <= LARGEST_SIDE


class Optimiser:
    """Moves some tensors, each given with the shapes of the weights that lie in it in turn.

    Moments are kept in the rotated basis.
    """

    def __init__(
        self, shapes: Mapping[Tensor, Shapes], method: str, weight_decay: float = 0.0
    ) -> None:
        self.weights = list(shapes)
        self.method = method
        self.weight_decay = weight_decay
        self.steps = 0
        sizes = [weight.numel() for weight in self.weights]
        # The gradient, which becomes the move, and its two moments.
        self.vectors = self.weights[0].new_zeros(3, sum(sizes))
        self.moves: list[Tensor] = []
        self.in_matrix: list[Tensor] = []
        self.rotations: list[list[_Rotation]] = []
        for (weight, own), vectors in zip(
            shapes.items(), self.vectors.split(sizes, 1), strict=True
        ):
            self.moves.append(vectors[0].view(weight.shape))
            flags = [weight.new_full(shape, len(shape) == 2).flatten() for shape in own]
            self.in_matrix.append(torch.cat(flags).view(weight.shape))
            parts = zip(*(unpack(vector, own) for vector in vectors), strict=True)
            rotating = (part for part in parts if method == "soap" and _rotates(part[0].shape))
            self.rotations.append([_Rotation(*part) for part in rotating])

    def _state(self) -> list[Tensor]:
        rotations = [rotation for own in self.rotations for rotation in own]
        squares = [square for one in rotations for square in (*one.bases, *one.covariances)]
        return [self.vectors[1:], *squares]

    def memory(self) -> dict[str, Any]:
        """All that `resume` needs."""
        return {"state": self._state(), "steps": self.steps}

    def resume(self, memory: dict[str, Any]) -> None:
        self.steps = memory["steps"]
        for tensor, saved in zip(self._state(), memory["state"], strict=True):
            tensor.copy_(saved)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move the weights that have a gradient. Weight decay acts on matrices only."""
        gradients = {i: w.grad for i, w in enumerate(self.weights) if w.grad is not None}
        rotations = [rotation for i in gradients for rotation in self.rotations[i]]
        for i, gradient in gradients.items():
            self.moves[i].copy_(gradient)
        due = self.steps % REFRESH_EVERY == 0
        if due or self.steps < EARLY_REFRESHES:
            for rotation in rotations:
                rotation.refresh(COVARIANCE_DECAY**REFRESH_EVERY if due else 1.0)

        for rotation in rotations:
            rotation.enter()
        self.steps += 1
        length = rate * self._adam_move()
        for rotation in rotations:
            rotation.leave()

        for i in gradients:
            weight = self.weights[i]
            if self.weight_decay:
                weight.addcmul_(weight, self.in_matrix[i], value=-rate * self.weight_decay)
            weight.sub_(self.moves[i], alpha=length)
        self.vectors[0].zero_()

    def _adam_move(self) -> float:
        """Turn the gradient into m / (√v + ε). Return the factor that unbiases the moments."""
        gradient, first, second = self.vectors
        momentum, memory = DECAYS[self.method]
        first.lerp_(gradient, 1 - momentum)
        second.lerp_(gradient.square_(), 1 - memory)
        unbias = (1 - memory**self.steps) ** 0.5
        torch.div(first, second.sqrt().add_(EPSILON * unbias), out=gradient)
        return unbias / (1 - momentum**self.steps)
