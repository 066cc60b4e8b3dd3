"""Starting a dense neural model as an exact copy of the linear least-squares fit."""

from dataclasses import replace

import torch
from torch import Tensor

from cgkn.errors import CGKNError
from cgkn.models.base import DynamicalModel
from cgkn.models.dnn import DNN
from cgkn.models.koopman import CGKN
from cgkn.models.polynomial import Polynomial, with_one
from cgkn.training.noise import estimate_noise
from cgkn.training.regression import fit_polynomial, increments, least_squares

# How much of their random output the spare latent variables keep, so that gradients reach them.
SPARE_NOISE = 0.3


def fit_linear(model: DynamicalModel, u: Tensor) -> Polynomial:
    """The linear model of the scaled record u, in the units of `model`, on the CPU."""
    recipe = replace(model.recipe, scheme="discrete", discrete_time=True)
    linear = Polynomial(replace(model.spec, kind="linear", recipe=recipe))
    linear.centre.copy_(model.centre)
    linear.scale.copy_(model.scale)
    fit_polynomial(linear, u.double().cpu())
    return linear


@torch.no_grad()
def start_linear(model: DynamicalModel, u: Tensor) -> None:
    """The first latent variables copy the hidden ones. The rest decay and affect nothing yet."""
    linear, u = fit_linear(model, u), u.double().cpu()
    m, h = model.observed, model.hidden
    if isinstance(model, DNN):
        model.network.start_affine(linear.xi[0, :, 1:].float(), linear.xi[0, :, 0].float())
        return
    assert isinstance(model, CGKN)
    n, recipe = model.latent, model.recipe
    if n < h:
        raise CGKNError(f"A linear start needs a latent dimension of at least {h}. Raise latent.")
    if model.spec.kind == "koopnet":
        states, rates = increments(u[:, m:], recipe.dt)
        weights = least_squares(with_one(states), rates).T
        linear.xi[0, m:] = torch.cat([weights[:, :1], weights.new_zeros(h, m), weights[:, 1:]], 1)
        estimate_noise(linear, u)

    spare = SPARE_NOISE * (torch.arange(m + n) >= m + h)
    model.encoder.start_affine(torch.eye(n, h), torch.zeros(n), spare[m:])
    model.decoder.start_affine(torch.eye(h, n), torch.zeros(h))
    drift = torch.zeros(m + n, 1 + m + n)
    drift[: m + h, : 1 + m + h] = linear.xi[0]
    complete = u[~u.isnan().any(-1), :m]
    model.seen_range[:, :m] = torch.stack([complete.amin(0), complete.amax(0)])
    model.outer_slope[:m] = drift[:, 1 : 1 + m].T
    memory = torch.logspace(0.3, 0.3 + torch.tensor(recipe.horizon).log10().item(), n - h)
    drift[m + h :, 1 + m + h :] = torch.diag(-1 / (memory * recipe.dt))
    for part in model.eta_parts:
        rows, inputs = part.outputs[0], part.sizes[0]
        offset = torch.cat([drift[rows, 0], drift[rows, 1 + m :].flatten()])
        matrix = torch.zeros(len(offset), inputs)
        matrix[: len(rows)] = drift[rows, 1 : 1 + inputs]
        part.start_affine(matrix, offset, torch.cat([spare[rows], torch.zeros(len(rows) * n)]))

    model.log_sigma1.copy_(linear.log_sigma1)
    model.log_sigma2.fill_(linear.log_sigma2.mean())[:h] = linear.log_sigma2
    if model.mixing is not None and linear.mixing is not None:
        model.mixing[: m + h, : m + h] = linear.mixing
