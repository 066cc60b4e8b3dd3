"""The paper's loss, L = λ_AE L_AE + λ_u L_u + λ_v L_v + λ_DA L_DA. Each term is a plain MSE."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from cgkn.filters.run import run_filter
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.integrators import roll_out
from cgkn.recipe import Recipe
from cgkn.training.windows import Windows


def autoencoder_loss(model: DynamicalModel, u: Tensor) -> Tensor:
    """L_AE = ‖u₂ − ψ(φ(u₂))‖²."""
    return mse_loss(model.decode(model.encode(u))[..., model.observed :], u[..., model.observed :])


def forecast_loss(
    model: DynamicalModel,
    recipe: Recipe,
    windows: Tensor,
    latent_starts: Tensor | None = None,
    start_weight: float = 0.0,
) -> Tensor:
    """λ_u ‖u − û‖² + λ_v ‖φ(u₂) − v̂‖² along windows (batch, samples, variables).

    The last windows start from `latent_starts` (·, n), if given, in place of the encoded truth.
    A path begins with ψ(φ(u₂)), so L_AE on the starts comes free; `start_weight` adds it.
    """
    m = model.observed
    with_latent = recipe.latent_weight > 0 and isinstance(model, ConditionalGaussianModel)
    encoded = model.encode(windows if with_latent else windows[:, :1])
    start = encoded[:, 0]
    if latent_starts is not None:
        latent = torch.cat([start[: -len(latent_starts), m:], latent_starts])
        start = torch.cat([start[:, :m], latent], -1)
    interval, count = recipe.dt * recipe.stride, windows.shape[1] - 1
    path = roll_out(model.drift(), start, interval, count, recipe.integrator, recipe.substeps)
    errors = (model.decode(path) - windows).square()
    scored = errors[..., model.spec.scored] if recipe.unscored else errors
    loss = recipe.forecast_weight * scored.mean()
    if start_weight:
        loss = loss + start_weight * errors[:, 0, m:].mean()
    if with_latent:
        loss = loss + recipe.latent_weight * mse_loss(path[..., m:], encoded[..., m:])
    return loss


def posterior_means(model: ConditionalGaussianModel, windows: Tensor) -> Tensor:
    """The filter's mean of v at every sample of the windows: (batch, samples, n)."""
    recipe, m = model.recipe, model.observed
    dtype = torch.float64 if recipe.filter_bits == 64 else torch.float32
    start = model.prior(len(windows), dtype=dtype)
    if recipe.da_start == "encoded":
        start = start._replace(mean=model.encode(windows[:, 0])[:, m:].detach().to(dtype))
    means = run_filter(model.steps(windows[..., :m], dtype), start, recipe.scheme).means
    return torch.cat([start.mean[:, None], means], 1).to(windows.dtype)


class Objective:
    """The loss of one stage of training, on the scaled record u (T, variables)."""

    def __init__(
        self,
        model: DynamicalModel,
        recipe: Recipe,
        u: Tensor,
        complete: np.ndarray,
        seed: list[int],
    ) -> None:
        self.model, self.recipe, self.seed = model, recipe, seed
        self.forecasts = Windows(u, complete, recipe.forecast_span, recipe.stride, [*seed, 0])
        self.assimilations = Windows(u, complete, recipe.da_window, 1, [*seed, 1])

    def __call__(self, step: int) -> Iterator[Tensor]:
        """The loss in parts, so that each can be differentiated and freed before the next."""
        model, recipe = self.model, self.recipe
        windows = self.forecasts.draw(step, recipe.forecast_windows)
        parts = windows.chunk(recipe.accumulate)
        encodes = isinstance(model, ConditionalGaussianModel)
        assimilates = encodes and recipe.da_weight > 0
        start_weight = recipe.autoencoder_weight if encodes and not assimilates else 0.0
        for part in parts[:-1] if assimilates else parts:
            share = len(part) / len(windows)
            yield share * forecast_loss(model, recipe, part, start_weight=start_weight)
        if assimilates:
            assert isinstance(model, ConditionalGaussianModel)
            yield self._with_assimilation(model, step, parts[-1], len(parts[-1]) / len(windows))

    def _with_assimilation(
        self, model: ConditionalGaussianModel, step: int, forecasts: Tensor, share: float
    ) -> Tensor:
        """All four terms, with L_DA = ‖u₂ − ψ(μ)‖² after the warm-up."""
        recipe, every = self.recipe, self.recipe.decode_every
        windows = self.assimilations.draw(step, recipe.da_windows)
        means = posterior_means(model, windows)
        counted = slice(recipe.da_warm_up, None, every)
        truth = windows[:, counted, model.observed :]
        loss = recipe.da_weight * mse_loss(model.decode_hidden(means[:, counted]), truth)
        loss = loss + recipe.autoencoder_weight * autoencoder_loss(model, windows[:, ::every])
        if not recipe.filtered_windows:
            return loss + share * forecast_loss(model, recipe, forecasts)

        rng = np.random.default_rng([*self.seed, 2, step])
        stop = recipe.da_window - recipe.forecast_span + 1
        shape = recipe.filtered_windows, 2
        draws = rng.integers([0, recipe.da_warm_up], [len(windows), stop], shape)
        which, when = torch.as_tensor(draws, device=windows.device).T
        further = windows[which[:, None], when[:, None] + self.forecasts.offsets]
        forecasts = torch.cat([forecasts, further])
        return loss + share * forecast_loss(model, recipe, forecasts, means[which, when])
