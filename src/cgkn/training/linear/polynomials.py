"""Least-squares fits of CG-Reg, with terms chosen by causation entropy, and of the linear model."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.polynomial import Polynomial, with_one
from cgkn.training.linear.ridge import solve_ridge
from cgkn.training.noise import estimate_noise
from cgkn.training.runs import gapless_starts

# Sensors lie in the field, so they and its modes can be all but collinear.
MODES_RIDGE = 1e-6


def causation_entropy(library: Tensor, target: Tensor) -> Tensor:
    """Give what each column of `library` (N, terms) tells of `target` (N,) beyond all the others.

    For Gaussians, the log-determinant form is −½ ln(1 − ρ²), with ρ the partial correlation.
    """
    correlation = torch.cat([library, target[:, None]], 1).T.corrcoef().nan_to_num()
    precision = torch.linalg.inv(correlation + 1e-12 * torch.eye(len(correlation)).to(correlation))
    partial = precision[-1, :-1] ** 2 / (precision[-1, -1] * precision.diagonal()[:-1])
    return -0.5 * torch.log1p(-partial.clamp(max=1))


def least_squares(library: Tensor, target: Tensor, ridge: float = 0.0) -> Tensor:
    """Coefficients (terms, ...) on the CPU, with a penalty of `ridge` for each row."""
    cross = library.T @ target.reshape(len(target), -1)
    penalties = np.full(len(cross), ridge * len(library))
    weights = solve_ridge((library.T @ library).numpy(), cross.numpy(), penalties)
    return torch.tensor(weights).reshape(len(cross), *target.shape[1:])


def increments(u: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """States and their forward differences, wherever both ends of a step are complete."""
    rates = u.diff(dim=0) / dt
    complete = ~rates.isnan().any(-1)
    return u[:-1][complete], rates[complete]


def _terms(stencils: Tensor, given: int) -> tuple[Tensor, Tensor]:
    """The CG library as pairs of positions in [1, u], each (sites, terms).

    It has every linear term, and every quadratic term whose first factor is observed or an input.
    """
    hidden = (stencils[0] >= given).tolist()
    order = sorted(range(len(hidden)), key=hidden.__getitem__)
    pairs = [(a, b) for a, b in combinations_with_replacement(order, 2) if not hidden[a]]
    first, second = (1 + stencils[:, [pair[side] for pair in pairs]] for side in (0, 1))
    return torch.cat([0 * stencils, first], 1), torch.cat([1 + stencils, second], 1)


@torch.no_grad()
def fit_polynomial(model: Polynomial, u: Tensor) -> None:
    """Fit the drift and both noise levels to the scaled record u. A ring's sites are pooled."""
    recipe, layout = model.recipe, model.layout
    states, rates = increments(u, recipe.dynamics.dt)
    states = with_one(states)
    if model.spec.kind == "linear":
        model.xi[0] = least_squares(states, rates, MODES_RIDGE * bool(recipe.architecture.modes)).T
        model.xi[0, model.observed : model.given] = 0
    else:
        stencils = layout.stencils(model.given - model.observed)
        by_kind = layout.by_site(model.variables(torch.arange(u.shape[1]))).T
        for name, rows in zip(model.spec.first_site, by_kind, strict=True):
            first, second = _terms(stencils[rows], model.given)
            library = (states[:, first] * states[:, second]).flatten(0, 1)
            target = rates[:, rows].flatten()
            threshold = recipe.regression.thresholds.get(name, recipe.regression.threshold)
            kept = causation_entropy(library, target) > threshold
            library = (
                with_one(library[:, kept]) if recipe.regression.intercept else library[:, kept]
            )
            weights = least_squares(library, target)
            if recipe.regression.intercept:
                model.xi[0, rows, 0], weights = weights[0], weights[1:]
            model.xi[first[:, kept], rows[:, None], second[:, kept]] = weights
    estimate_noise(model, u)


def linear_spec(spec: Spec) -> Spec:
    """The first-order linear model of the same variables, with correlated noise."""
    recipe = spec.recipe.changed(
        layout="dense", memory=(), localisation_radius=0, covariance_every=1, scheme="discrete",
        discrete_time=True, standardise=True, correlated_noise=True, initial_variance=1.0,
        sigma1=0.0, sigma2=0.0,
    )  # fmt: skip
    return replace(spec, kind="linear", recipe=recipe)


def can_fit_linear(values: np.ndarray) -> bool:
    """It needs steps with every column (T, ·) at both ends, which sparse truth may not have."""
    return len(gapless_starts(~np.isnan(values).any(1), 2)) >= 2 * values.shape[1] + 10


def fit_linear(model: DynamicalModel, u: Tensor) -> Polynomial:
    """The linear model of a scaled record without memory, in the units of `model`, on the CPU."""
    linear = Polynomial(linear_spec(model.spec))
    linear.centre.copy_(model.centre)
    linear.scale.copy_(model.scale)
    fit_polynomial(linear, u.double().cpu())
    return linear
