"""Adam, and SOAP: Adam in the eigenbases of each weight matrix's gradient covariances.

SOAP is from Vyas et al., arXiv:2409.11321. On networks this small an optimiser's cost is its
number of PyTorch calls, so this one keeps all moments in single vectors. It also avoids
`torch.optim`, whose first use spends two seconds on imports.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

DECAYS = {"adam": (0.9, 0.999), "soap": (0.95, 0.99)}
EPSILON = 1e-8
COVARIANCE_DECAY, REFRESH_EVERY, LARGEST_SIDE = 0.99, 25, 512
Bases = dict[str, Tensor]


class Optimiser:
    """Moves `weights`, which must not be empty. Moments are kept in the rotated basis."""

    def __init__(self, weights: Sequence[Tensor], method: str, weight_decay: float = 0.0) -> None:
        self.weights = list(weights)
        self.method = method
        self.weight_decay = weight_decay
        self.steps = 0
        sizes = [weight.numel() for weight in weights]
        # The gradient, which becomes the move, and its two moments; each also by weight.
        self.vectors = weights[0].new_zeros(3, sum(sizes))
        self.moves, self.firsts, self.seconds = (
            [part.view(w.shape) for part, w in zip(vector.split(sizes), weights, strict=True)]
            for vector in self.vectors
        )
        self.bases = [_first_bases(weight) if method == "soap" else {} for weight in weights]

    def memory(self) -> dict[str, Any]:
        """All that `resume` needs."""
        return {"moments": self.vectors[1:], "bases": self.bases, "steps": self.steps}

    def resume(self, memory: dict[str, Any]) -> None:
        device, self.steps = self.vectors.device, memory["steps"]
        self.vectors[1:] = memory["moments"]
        self.bases = [{k: v.to(device) for k, v in bases.items()} for bases in memory["bases"]]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move the weights that have a gradient. Weight decay acts on matrices only."""
        gradients = {i: w.grad for i, w in enumerate(self.weights) if w.grad is not None}
        rotating = [i for i in gradients if self.bases[i]]
        plain = [i for i in gradients if not self.bases[i]]
        plain_moves = [self.moves[i] for i in plain]
        if plain:
            torch._foreach_copy_(plain_moves, [gradients[i] for i in plain])
        for i in rotating:
            if self.steps % REFRESH_EVERY == 0 or self.steps < 5:
                _refresh_bases(self.bases[i], self.firsts[i], self.seconds[i])
            _rotate(gradients[i], self.bases[i], self.moves[i])

        self.steps += 1
        length = rate * self._adam_move()
        kept = 1 - rate * self.weight_decay
        for i in rotating:
            left, right = self.bases[i]["left"], self.bases[i]["right"]
            self.weights[i].addmm_(left @ self.moves[i], right.T, beta=kept, alpha=-length)
        if decaying := [self.weights[i] for i in plain if kept < 1 and self.weights[i].ndim == 2]:
            torch._foreach_mul_(decaying, kept)
        if plain:
            torch._foreach_add_([self.weights[i] for i in plain], plain_moves, alpha=-length)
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


def _first_bases(weight: Tensor) -> Bases:
    bases = {}
    if weight.ndim == 2 and weight.numel() and max(weight.shape) <= LARGEST_SIDE:
        for side, size in zip(("left", "right"), weight.shape, strict=True):
            bases[side] = torch.eye(size, dtype=weight.dtype, device=weight.device)
            bases[f"{side}_covariance"] = torch.zeros_like(bases[side])
    return bases


def _rotate(gradient: Tensor, bases: Bases, out: Tensor) -> None:
    """Track the gradient's covariances, and write it in their eigenbases to `out`."""
    blend = {"beta": COVARIANCE_DECAY, "alpha": 1 - COVARIANCE_DECAY}
    transposed = gradient.T
    bases["left_covariance"].addmm_(gradient, transposed, **blend)
    bases["right_covariance"].addmm_(transposed, gradient, **blend)
    torch.mm(bases["left"].T @ gradient, bases["right"], out=out)


def _refresh_bases(bases: Bases, first: Tensor, second: Tensor) -> None:
    """Take one step of orthogonal iteration, and carry the moments into the new bases."""
    turns = []
    for side in ("left", "right"):
        covariance, old = bases[f"{side}_covariance"], bases[side]
        image = covariance @ old / (covariance.trace() + 1e-30) + 1e-6 * old
        order = (old * image).sum(0).argsort(descending=True, stable=True)
        bases[side] = torch.linalg.qr(image[:, order]).Q.contiguous()
        turns.append(old.T @ bases[side])
    first.copy_(turns[0].T @ first @ turns[1])
    second.copy_(turns[0].T.square() @ second @ turns[1].square())
