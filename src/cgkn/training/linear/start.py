"""A dense neural model starts as a linear one, with its networks silent."""

from typing import NamedTuple

import numpy as np
import torch

from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.dnn import DNN
from cgkn.training.linear.direct_path import fit_direct_path, residuals
from cgkn.training.linear.polynomials import can_fit_linear, fit_linear
from cgkn.training.linear.ridge import MemoryRegression
from cgkn.training.noise import SMALLEST_SIGMA, set_noise
from cgkn.training.runs import Examples

# The latent variables that the start leaves spare: their decay times, in units of model time,
# and the size of their random drive and of their noise.
SPARE_DECAY_TIMES, SPARE_DRIVE = (0.5, 4.0), 0.2
LARGEST_CORRELATION = 0.995


class LinearModel(NamedTuple):
    """With r latent variables w, and rows as vectors, the model is

    u₂ = [1, x] `direct` + w `patterns`,     w = (u₂ − [1, x] `direct`) `projection`,
    the change of [u₁, w] in a row = [1, x, w] `change` + N(0, `noise`).
    """

    direct: np.ndarray
    patterns: np.ndarray
    projection: np.ndarray
    change: np.ndarray
    noise: np.ndarray


@torch.no_grad()
def _first_order(model: AnchoredCGKN, examples: Examples) -> LinearModel:
    """w = u₂, and least squares on one step: the model of the ordinary Kalman filter."""
    linear = fit_linear(model, examples.u)
    identity = np.eye(model.hidden)
    dt = model.recipe.dynamics.dt
    change = dt * linear.xi[0, linear.noisy].T.numpy()
    factor = linear.noise().factor().numpy()
    nothing = np.zeros((1 + model.known, model.hidden))
    return LinearModel(nothing, identity, identity, change, dt * factor @ factor.T)


def _moment(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """E[firstᵀ second] over the rows that have both, shrunk towards zero if those are few."""
    both = ~(np.isnan(first).any(1) | np.isnan(second).any(1))
    return first[both].T @ second[both] / (both.sum() + first.shape[1])


def _leading_directions(errors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The projection (hidden, count) to unit principal components, and the patterns back."""
    variances, directions = np.linalg.eigh(_moment(errors, errors))
    variances, directions = variances[::-1][:count], directions[:, ::-1][:, :count]
    sizes = np.sqrt(np.maximum(variances, 1e-3 * variances[0] + SMALLEST_SIGMA**2))
    return directions / sizes, (directions * sizes).T


def _innovations_form(model: AnchoredCGKN, examples: Examples) -> LinearModel:
    """w is what the direct path misses, and ε what a regression on x misses of u₁'s next change.

    Neither can be told from x, so with both scaled to unit covariance, all that is left is

        [ε, w'] = w T + N(0, I − TᵀT),    T = E[wᵀ [ε, w']].

    This model's Kalman gain is zero. Its filter gives the direct path's estimate, and w serves
    the band, the smoother and the forecasts. A gain fitted freely would undo the penalties.
    """
    m, spare = model.observed, min(4, model.latent // 3)
    x, u2 = np.split(examples.u.double().cpu().numpy(), [model.known], 1)
    direct = fit_direct_path(model, examples)
    missed = np.where(examples.labelled[:, None], np.nan_to_num(residuals(x, u2, direct)), np.nan)
    projection, patterns = _leading_directions(missed, min(model.hidden, model.latent - spare))
    w = missed @ projection

    changes = np.diff(x[:, :m], axis=0)
    changes[~(examples.measured[1:] & examples.measured[:-1])] = np.nan
    trend = MemoryRegression(x[:-1], changes, model.memory.levels).weights
    innovations = residuals(x[:-1], changes, trend)
    colour = np.linalg.cholesky(_moment(innovations, innovations) + SMALLEST_SIGMA**2 * np.eye(m))
    epsilon = innovations @ np.linalg.inv(colour).T

    # Only correlated noise can cancel the gain that a link from w to u₁ would bring.
    link = model.recipe.dynamics.correlated_noise * _moment(w[:-1], epsilon)
    left, values, right = np.linalg.svd(np.hstack([link, _moment(w[:-1], w[1:])]), False)
    T = left * np.minimum(values, LARGEST_CORRELATION) @ right
    units = np.eye(T.shape[1])
    units[:m, :m] = colour.T
    on_x = np.pad(trend, [(0, 0), (0, len(T))])
    on_w = T @ units - np.eye(len(T), len(units), m)
    noise = units.T @ (np.eye(len(units)) - T.T @ T) @ units
    return LinearModel(direct, patterns, projection, np.vstack([on_x, on_w]), noise)


def _install(model: AnchoredCGKN, linear: LinearModel, seed: int) -> None:
    """The first latent variables are w. The rest decay, and as yet affect nothing."""
    direct, patterns, projection, change, noise = map(torch.tensor, linear)
    m, p, r, dt = model.observed, model.known, len(patterns), model.recipe.dynamics.dt
    model.read_path.offset[:] = direct[0]
    model.read_path.slope[: p + r] = torch.cat([direct[1:], patterns])
    model.projection[:, :r] = projection

    used = model.noisy[: m + r]
    spare = model.noisy[m + r :]
    decay_times = np.geomspace(*SPARE_DECAY_TIMES, len(spare)).clip(min=2 * dt)
    model.drift_path.offset[used] = change[0] / dt
    model.drift_path.slope[: p + r, used] = change[1:] / dt
    model.drift_path.slope[spare, spare] = torch.tensor(-1 / decay_times)
    set_noise(model, torch.block_diag(noise / dt, SPARE_DRIVE**2 * torch.eye(len(spare))))

    for network in (model.encoder, model.decoder, *model.eta_parts):
        network.silence()
    # A random drive makes the spare variables into features that the decoder can pick up.
    last = model.eta_parts[-1]
    drive = last.layers[-1].weight[: last.outputs.shape[1]][last.outputs.shape[1] - len(spare) :]
    drive.normal_(0, SPARE_DRIVE, generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def start_dnn(model: DNN, examples: Examples) -> None:
    assert model.drift_path is not None
    xi = fit_linear(model, examples.u).xi[0]
    model.drift_path.offset[:], model.drift_path.slope[:] = xi[:, 0], xi[:, 1:].T
    model.network.silence()


@torch.no_grad()
def start_cgkn(model: AnchoredCGKN, examples: Examples, seed: int) -> None:
    """Fit the linear paths of a model that is on the CPU."""
    fits = model.hidden <= model.latent and can_fit_linear(examples.u.numpy())
    # Without a memory, only a Kalman gain can bring the past to bear. KoopNet's v cannot see u₁.
    needs_gain = fits and not model.memory.size and model.spec.kind == "cgkn"
    _install(model, (_first_order if needs_gain else _innovations_form)(model, examples), seed)


def clamp_networks(model: AnchoredCGKN, examples: Examples) -> None:
    """Hold the networks' inputs to their range in training. Beyond it, the linear paths go on.

    This gains nothing on ordinary data, but keeps a wild observation from blowing up g₁ and g₂.
    """
    model.limit_networks(*examples.u[examples.observed, : model.known].aminmax(dim=0))
