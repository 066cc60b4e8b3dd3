"""SOAP: Adam in the eigenbases of each weight matrix's gradient covariances.

The method is from Vyas et al., arXiv:2409.11321. On networks this small its cost is the number
of PyTorch calls, so this version covers only vectors and matrices and shares calls among them.
"""

from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY, EPSILON = 0.95, 0.99, 1e-8
REFRESH_EVERY = 25
LARGEST_SIDE = 512


class Soap(torch.optim.Optimizer):
    """Both of Adam's moments are kept in the rotated basis."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 0.003, "weight_decay": 0.0, "steps": 0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            weights = [w for w in group["params"] if w.grad is not None]
            if not weights:
                continue
            refresh = group["steps"] % REFRESH_EVERY == 0 or group["steps"] < 5
            states = [self.state[w] for w in weights]
            rotated = [_rotate(w.grad, s, refresh) for w, s in zip(weights, states, strict=True)]
            first, second = ([state[key] for state in states] for key in ("first", "second"))
            group["steps"] += 1
            torch._foreach_lerp_(first, rotated, 1 - MOMENTUM)
            torch._foreach_mul_(second, MEMORY)
            torch._foreach_addcmul_(second, rotated, rotated, 1 - MEMORY)
            scales = torch._foreach_sqrt(second)
            torch._foreach_add_(scales, EPSILON)
            unbias = (1 - MEMORY ** group["steps"]) ** 0.5 / (1 - MOMENTUM ** group["steps"])
            rate, kept = group["lr"] * unbias, 1 - group["lr"] * group["weight_decay"]
            for weight, state, move in zip(
                weights, states, torch._foreach_div(first, scales), strict=True
            ):
                if "left" in state:
                    weight.addmm_(state["left"] @ move, state["right"].T, beta=kept, alpha=-rate)
                else:
                    weight.sub_(move, alpha=rate)


def _rotate(gradient: Tensor, state: dict[str, Tensor], refresh: bool) -> Tensor:
    """Track the gradient's covariances, and return it in their eigenbases."""
    if not state:
        state.update(first=torch.zeros_like(gradient), second=torch.zeros_like(gradient))
        if gradient.ndim == 2 and gradient.numel() and max(gradient.shape) <= LARGEST_SIDE:
            for side, size in zip(("left", "right"), gradient.shape, strict=True):
                state[side] = torch.eye(size).to(gradient)
                state[f"{side}_covariance"] = torch.zeros_like(state[side])
    if "left" not in state:
        return gradient
    if refresh:
        _refresh_bases(state)
    state["left_covariance"].addmm_(gradient, gradient.T, beta=MEMORY, alpha=1 - MEMORY)
    state["right_covariance"].addmm_(gradient.T, gradient, beta=MEMORY, alpha=1 - MEMORY)
    return state["left"].T @ gradient @ state["right"]


def _refresh_bases(state: dict[str, Tensor]) -> None:
    """Take one step of orthogonal iteration, and carry the moments into the new bases."""
    turns = []
    for side in ("left", "right"):
        covariance, old = state[f"{side}_covariance"], state[side]
        image = covariance @ old / (covariance.trace() + 1e-30) + 1e-6 * old
        order = (old * image).sum(0).argsort(descending=True, stable=True)
        state[side] = torch.linalg.qr(image[:, order]).Q.contiguous()
        turns.append(old.T @ state[side])
    state["first"] = turns[0].T @ state["first"] @ turns[1]
    state["second"] = turns[0].T.square() @ state["second"] @ turns[1].square()
