"""A model's climatology is measured on all of its record."""

import numpy as np
import torch
from torch import Tensor

from cgkn.blocks import Runs
from cgkn.filters.conditional_gaussian import ConditionalGaussianFilter
from cgkn.filters.linearisation import Linearisation
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.steps import Gaussian

SAMPLED_STATES, SAMPLED_BYTES = 64, 2**27
MOST_ROWS, PIECES = 20_000, 4


def spread_sample(runs: Runs, sites: int = 1) -> Runs:
    """The runs or, if they are long, pieces from all along them. A large ring needs fewer rows."""
    most = MOST_ROWS / sites**0.5
    share = most / sum(map(len, runs))
    if share >= 1:
        return runs
    length = int(most / PIECES)
    pieces = [run[first : first + length] for run in runs for first in range(0, len(run), length)]
    chosen = np.linspace(0, len(pieces) - 1, max(1, round(share * len(pieces))))
    return [pieces[i] for i in np.unique(chosen.round().astype(int))]


def _filtered(
    model: ConditionalGaussianModel, run: np.ndarray, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The means (T, ·), and some evenly spaced rows before the last with their covariances."""
    blocks, length = model.blocks, len(run)
    q = model.site_size
    first = min(model.recipe.scoring.warm_up, length - 2)
    rows = torch.linspace(first, length - 2, count).long().unique().to(model.centre.device)
    means, covariances = [], []
    method = ConditionalGaussianFilter(model)
    for *_, chunk in method.recursion.forward(method.signals(model.spec.observations_of(run))):
        assert chunk is not None
        inside = rows[(rows >= chunk.rows.start) & (rows < chunk.rows.stop)] - chunk.rows.start
        covariances.append(blocks.resized(chunk.at(inside).covariance, q).double())
        means.append(chunk.mean)
    return torch.cat(means), rows, torch.cat(covariances)


def _innovations(model: ConditionalGaussianModel, run: np.ndarray, z: Tensor) -> Tensor:
    """Give those after a row with a value or, for a sensor that has none such, all of its own."""
    m = model.observed
    u1 = torch.tensor(model.standardised(run[:, :m])).to(z)
    innovations = u1[1:] - z[:-1, :m] - model.recipe.dynamics.dt * model.observed_rate(z[:-1])
    after_one = innovations.masked_fill(u1[:-1].isnan(), torch.nan)
    chosen = torch.where(after_one.isnan().all(0), innovations, after_one)
    return chosen[min(model.recipe.scoring.warm_up, len(chosen) // 2) :]


@torch.no_grad()
def measure_climatology(model: ConditionalGaussianModel, runs: Runs) -> None:
    """Fill `model.climatology`, unless the filter diverges."""
    blocks, layout, climatology, m = model.blocks, model.layout, model.climatology, model.observed
    q = model.site_size
    affordable = SAMPLED_BYTES // (8 * blocks.sites * (2 * blocks.radius + 1) * q * q)
    sample = [run for run in spread_sample(runs, layout.sites) if len(run) > 2]
    count = max(1, min(SAMPLED_STATES, affordable) // len(sample))
    means, innovations, expected, variances = [], [], [], []
    for run in sample:
        z, rows, covariances = _filtered(model, run, count)
        if not (z.abs() < model.spec.constants.filter.divergence_limit).all():
            return
        states, inputs = Gaussian(z[rows], covariances), z[rows + 1, m : model.given]
        expected.append(Linearisation(model).innovation_variances(states, inputs))
        variances.append(blocks.as_state(blocks.variances(covariances)))
        innovations.append(_innovations(model, run, z))
        means.append(z)

    measured = (
        layout.pool(torch.cat(innovations)).square().nanmean(0).nan_to_num(1.0).clamp(min=1e-12)
    )
    own = layout.pool(torch.tensor(np.vstack(expected)).to(measured)).median(0).values
    climatology.innovation_variance.copy_(measured)
    climatology.inflation.copy_((measured / own).log().mean().exp().nan_to_num(1.0, 1.0))

    def pooled(states: Tensor) -> Tensor:
        parts = states.tensor_split([model.known], 1)
        return torch.cat([part.reshape(len(states) * layout.sites, -1) for part in parts], 1)

    # The variance of the state is that of the filter's mean plus the filter's own.
    z, unsure = pooled(torch.cat(means)), pooled(torch.cat(variances)).mean(0)
    climatology.state_mean.copy_(z.mean(0))
    climatology.state_variance.copy_(z.var(0) + climatology.inflation * unsure + 1e-12)
    x = torch.cat([layout.pool(model.record(run)[:, : model.known]) for run in runs]).double()
    climatology.state_mean[: x.shape[1]] = x.nanmean(0)
    climatology.state_variance[: x.shape[1]] = (x - x.nanmean(0)).square().nanmean(0) + 1e-12
