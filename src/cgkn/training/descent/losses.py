"""The paper's loss, L = λ_AE L_AE + λ_u L_u + λ_v L_v + λ_DA L_DA.

Each term is a mean square, or with `norm: roots` its root, over the values that are present.
Roots keep a term that has become small, as L_DA does on clean data, from being drowned out.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.run import run_filter
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.integrators import input_forcing, interpolated, roll_out
from cgkn.recipe import Losses, Scoring
from cgkn.training.descent.loop import Part, Terms
from cgkn.training.descent.windows import Windows
from cgkn.training.runs import Examples, gapless_starts


def posterior_means(model: ConditionalGaussianModel, windows: Tensor, da_start: str) -> Tensor:
    """Give the filter's mean of v at every sample of the windows: (batch, samples, n)."""
    p, dtype = model.known, model.training_dtype
    start = model.prior(len(windows), dtype=dtype)
    if da_start == "encoded":
        start = start._replace(mean=model.encode(windows[:, 0])[:, p:].detach().to(dtype))
    means = run_filter(
        model.steps(windows[..., :p], dtype), start, model.scheme, scan=model.scans
    ).means
    return torch.cat([start.mean[:, None], means], 1).to(windows.dtype)


def _share(terms: Terms, share: float) -> Terms:
    return {name: share * term for name, term in terms.items()}


def _together(parts: list[Part]) -> Terms:
    """The parts must have no term in common."""
    return {name: term for part in parts for name, term in part().items()}


class Objective:
    """The loss of one stage of training."""

    def __init__(
        self,
        model: DynamicalModel,
        losses: Losses,
        scoring: Scoring,
        examples: Examples,
        seed: list[int],
    ) -> None:
        self.model, self.losses, self.seed, self.sparse = model, losses, seed, examples.sparse
        u, span = examples.u.to(model.centre.device), losses.forecast_span(scoring.horizon)
        self.span, window = span, losses.da_window
        starts = gapless_starts(examples.observed, span)
        starts = starts[examples.labelled[starts]]
        self.forecasts = Windows(u, starts, span, losses.stride, [*seed, 0])

        starts = gapless_starts(examples.observed, window)
        labels = np.cumsum(examples.labelled)
        starts = starts[labels[starts + window - 1] > labels[starts + losses.da_warm_up]]
        self.assimilations = Windows(u, starts, window, 1, [*seed, 1])

    def __call__(self, step: int) -> list[Part]:
        """Give the parts of the loss, the costliest first. Without `accumulate` it is one."""
        model, losses = self.model, self.losses
        windows = self.forecasts.draw(step, losses.forecast_windows)
        batches = [(own, len(own) / len(windows)) for own in windows.chunk(losses.accumulate)]
        assimilates = model.has_filter and losses.da_weight > 0
        parts: list[Part] = []
        if assimilates:
            assert isinstance(model, ConditionalGaussianModel)
            long = self.assimilations.draw(step, losses.da_windows)
            parts.append(partial(self._with_assimilation, model, step, long, *batches.pop()))
            if losses.autoencoder_weight:
                parts.append(partial(self._autoencoder_part, long[:, :: losses.decode_every]))
        start_weight = losses.autoencoder_weight if model.has_filter and not assimilates else 0.0
        parts += [partial(self._forecast_part, *batch, start_weight) for batch in batches]
        return parts if losses.accumulate > 1 else [partial(_together, parts)]

    def _forecast_part(self, windows: Tensor, share: float, start_weight: float) -> Terms:
        return _share(self.forecast_loss(windows, None, start_weight), share)

    def _autoencoder_part(self, u: Tensor) -> Terms:
        return {"autoencoder": self.losses.autoencoder_weight * self.autoencoder_loss(u)}

    def distance(self, estimate: Tensor, truth: Tensor) -> Tensor:
        if self.sparse:
            present = ~truth.isnan()
            errors = (estimate - truth.nan_to_num()) * present
            mean_square = errors.square().sum() / present.sum().clamp(min=1)
        else:
            mean_square = torch.nn.functional.mse_loss(estimate, truth)
        return (mean_square + 1e-12).sqrt() if self.losses.norm == "roots" else mean_square

    def autoencoder_loss(self, u: Tensor) -> Tensor:
        """L_AE = ‖u₂ − ψ(φ(u₂))‖²."""
        model, p = self.model, self.model.known
        return self.distance(model.decode(model.encode(u))[..., p:], u[..., p:])

    def _path(self, start: Tensor, windows: Tensor) -> Tensor:
        """The state at each sample of the windows or, if steps are longer, at the end of each step.

        Inputs enter at every sample, so a model that has any takes no longer steps.
        """
        model, losses = self.model, self.losses
        forcing = input_forcing(model, windows, start.shape[-1])
        strides = count = windows.shape[1] - 1
        if losses.substeps < 1 and forcing is None:
            count = math.ceil(strides * losses.substeps)
        interval = model.recipe.dynamics.dt * losses.stride * (strides / count)
        substeps = math.ceil(losses.substeps)
        return roll_out(model.drift(), start, interval, count, losses.integrator, substeps, forcing)

    def forecast_loss(
        self, windows: Tensor, latent_starts: Tensor | None = None, start_weight: float = 0.0
    ) -> Terms:
        """λ_u ‖u − û‖² + λ_v ‖φ(u₂) − v̂‖² along windows (batch, samples, ·).

        The last windows start from `latent_starts` (·, n), if given, in place of the encoded truth.
        A path begins with ψ(φ(u₂)), so L_AE on the starts comes free; `start_weight` adds it.
        """
        model, losses, p = self.model, self.losses, self.model.known
        with_latent = losses.latent_weight > 0 and model.has_filter
        encoded = model.encode(windows if with_latent else windows[:, :1])
        start = encoded[:, 0]
        if latent_starts is not None:
            latent = torch.cat([start[: -len(latent_starts), p:], latent_starts])
            start = torch.cat([start[:, :p], latent], -1)
        path = self._path(start, windows)
        decoded = interpolated(model.decode(path), windows.shape[1])
        scored = model.spec.scored if model.recipe.scoring.unscored else slice(None)
        forecast, truth = (model.variables(u)[..., scored] for u in (decoded, windows))
        terms = {"forecast": losses.forecast_weight * self.distance(forecast, truth)}
        if start_weight:
            error = self.distance(decoded[:, 0, p:], windows[:, 0, p:])
            terms["autoencoder"] = start_weight * error
        if with_latent:
            target = encoded[..., p:]
            if self.sparse:
                target = target.masked_fill(windows.isnan().any(-1, keepdim=True), torch.nan)
            latent = interpolated(path[..., p:], windows.shape[1])
            terms["latent"] = losses.latent_weight * self.distance(latent, target)
        return terms

    def _with_assimilation(
        self,
        model: ConditionalGaussianModel,
        step: int,
        windows: Tensor,
        forecasts: Tensor,
        share: float,
    ) -> Terms:
        """L_DA = ‖u₂ − ψ(μ)‖² in `windows` after the warm-up, and a `share` of L_u and L_v."""
        losses, every, p = self.losses, self.losses.decode_every, model.known
        means = posterior_means(model, windows, losses.da_start)
        counted = slice(losses.da_warm_up, None, every)
        x, truth = windows[:, counted].tensor_split([p], -1)
        estimate = model.read_out(torch.cat([x, means[:, counted]], -1))
        terms = {"DA": losses.da_weight * self.distance(estimate, truth)}
        if not losses.filtered_windows:
            return terms | _share(self.forecast_loss(forecasts), share)

        rng = np.random.default_rng([*self.seed, 2, step])
        stop = losses.da_window - self.span + 1
        shape = losses.filtered_windows, 2
        draws = rng.integers([0, losses.da_warm_up], [len(windows), stop], shape)
        which, when = torch.as_tensor(draws, device=windows.device).T
        further = windows[which[:, None], when[:, None] + self.forecasts.offsets]
        forecasts = torch.cat([forecasts, further])
        return terms | _share(self.forecast_loss(forecasts, means[which, when]), share)
