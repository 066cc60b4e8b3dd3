"""Adam, and SOAP: Adam in the eigenbases of each weight matrix's gradient covariances.

SOAP is from Vyas et al., arXiv:2409.11321. On networks this small an optimiser's cost is its
number of PyTorch calls, so this one shares calls among the weights. It also avoids `torch.optim`,
whose first use spends two seconds on imports.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

DECAYS = {"adam": (0.9, 0.999), "soap": (0.95, 0.99)}
EPSILON = 1e-8
COVARIANCE_DECAY, REFRESH_EVERY, LARGEST_SIDE = 0.99, 25, 512
State = dict[str, Tensor]


class Optimiser:
    """`states` and `steps` are all that it remembers. Moments are kept in the rotated basis."""

    def __init__(self, weights: Sequence[Tensor], method: str, weight_decay: float = 0.0) -> None:
        self.weights, self.method, self.weight_decay = list(weights), method, weight_decay
        self.states = [_first_state(weight, method == "soap") for weight in weights]
        self.steps = 0

    def resume(self, states: list[State], steps: int) -> None:
        pairs = zip(self.weights, states, strict=True)
        self.states = [
            {k: v.to(weight.device) for k, v in state.items()} for weight, state in pairs
        ]
        self.steps = steps

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move the weights that have a gradient. Weight decay acts on matrices only."""
        pairs = zip(self.weights, self.states, strict=True)
        active = [
            (weight, weight.grad, state) for weight, state in pairs if weight.grad is not None
        ]
        if not active:
            return
        refresh = self.steps % REFRESH_EVERY == 0 or self.steps < 5
        rotated = [_rotate(gradient, state, refresh) for _, gradient, state in active]
        first, second = ([state[key] for *_, state in active] for key in ("first", "second"))
        momentum, memory = DECAYS[self.method]
        self.steps += 1
        torch._foreach_lerp_(first, rotated, 1 - momentum)
        torch._foreach_lerp_(second, torch._foreach_mul(rotated, rotated), 1 - memory)
        scales, unbias = torch._foreach_sqrt(second), (1 - memory**self.steps) ** 0.5
        torch._foreach_add_(scales, EPSILON * unbias)
        length, kept = rate * unbias / (1 - momentum**self.steps), 1 - rate * self.weight_decay
        for (weight, _, state), move in zip(active, torch._foreach_div(first, scales), strict=True):
            if "left" in state:
                weight.addmm_(state["left"] @ move, state["right"].T, beta=kept, alpha=-length)
            else:
                (weight.mul_(kept) if weight.ndim == 2 else weight).sub_(move, alpha=length)


def _first_state(weight: Tensor, rotating: bool) -> State:
    state = {"first": torch.zeros_like(weight), "second": torch.zeros_like(weight)}
    if rotating and weight.ndim == 2 and weight.numel() and max(weight.shape) <= LARGEST_SIDE:
        for side, size in zip(("left", "right"), weight.shape, strict=True):
            state[side] = torch.eye(size, dtype=weight.dtype, device=weight.device)
            state[f"{side}_covariance"] = torch.zeros_like(state[side])
    return state


def _rotate(gradient: Tensor, state: State, refresh: bool) -> Tensor:
    """Track the gradient's covariances, and return it in their eigenbases."""
    if "left" not in state:
        return gradient
    if refresh:
        _refresh_bases(state)
    blend = {"beta": COVARIANCE_DECAY, "alpha": 1 - COVARIANCE_DECAY}
    state["left_covariance"].addmm_(gradient, gradient.T, **blend)
    state["right_covariance"].addmm_(gradient.T, gradient, **blend)
    return state["left"].T @ gradient @ state["right"]


def _refresh_bases(state: State) -> None:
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
