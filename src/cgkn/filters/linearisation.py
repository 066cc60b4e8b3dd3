"""A model as linear Gaussian steps of z = [x, v], for gaps and for the smoother.

The drift is linear in v, so where x is known a step is exact. In a gap it is linearised:

    predicted = z + Δt drift(z),    F = I + Δt [∂drift/∂x, G(x)].

The Jacobian in xⱼ is a central difference over ± √3 of its standard deviation, which is steadier
than a network's derivative.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from cgkn.filters.joint import JointFilter, System, Transition
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.steps import Gaussian, band_columns, to_dense


def _colours(sites: int) -> Tensor:
    """Number the sites so that no three neighbours share a number."""
    whole_threes = sites - sites % 3
    return torch.cat([torch.arange(whole_threes) % 3, 3 + torch.arange(sites % 3)])


class Linearisation:
    """`entries` (sites, q) says which entries of z the steps cover, by site.

    Along rows that are all `exact`, the inputs and the memory need no covariance and are left out.
    """

    def __init__(self, model: ConditionalGaussianModel, exact: bool = False) -> None:
        self.model, blocks, device = model, model.blocks, model.centre.device
        everything = torch.arange(model.known + model.latent, device=device)
        self.entries = blocks.by_site(model.noisy if exact else everything)
        self.q = self.entries.shape[1]
        self.observed = model.observed // blocks.sites
        self.known = self.q - blocks.latent
        self._noisy = [*range(self.observed), *range(self.known, self.q)]
        self._system = self._shared()

    def _shared(self) -> System:
        model = self.model
        noise = self.model.noise()
        first_site = self.entries[0]
        one_site = noise._replace(
            sigma1=noise.sigma1[: self.observed], sigma2=noise.sigma2[: model.blocks.latent]
        )
        factor = one_site.factor().detach().cpu().numpy()
        Q = np.zeros((self.q, self.q))
        Q[np.ix_(self._noisy, self._noisy)] = model.recipe.dynamics.dt * factor @ factor.T
        centre, variance = (moment[first_site] for moment in model.climatology.of_state())
        constants = model.spec.constants.filter
        ceiling = constants.variance_ceiling * variance / model.climatology.inflation
        return System(
            Q, centre.cpu().numpy(), ceiling.cpu().numpy(), self.known, constants.smallest_spread
        )

    def arrays(self, states: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """Means (..., k) and covariances for `JointFilter`, perhaps without a copy."""
        covariance = self.model.blocks.resized(states.covariance, self.q)
        covariance = covariance.to(self.model.inference_dtype)
        mean, P = (a.cpu().numpy() for a in (states.mean[..., self.entries], covariance))
        return np.ascontiguousarray(mean, float), np.ascontiguousarray(P)

    def states(self, means: np.ndarray, covariances: np.ndarray, rest: Tensor) -> Gaussian:
        """The inverse of `arrays`. Entries that the steps do not cover come from `rest`."""
        mean = rest.clone()
        mean[..., self.entries] = torch.as_tensor(means).to(mean)
        return Gaussian(mean, torch.as_tensor(covariances, device=mean.device))

    def filter_from(self, state: Gaussian) -> JointFilter:
        return JointFilter(*self.arrays(state), self._system, self.observed)

    def dense(self, bands: np.ndarray) -> np.ndarray:
        """Expand bands (..., sites, q, ·) to matrices of the state by site."""
        return to_dense(torch.as_tensor(bands).double(), self.entries.numel()).numpy()

    def predictions(self, states: Gaussian, next_inputs: Tensor) -> list[np.ndarray]:
        """Step each of T states once. Give the Jacobians, the means and the covariances by site."""
        moving = self.filter_from(Gaussian(states.mean[0], states.covariance[0]))
        F, means = (np.array(array) for array in self.transitions(states, next_inputs))
        priors = self.arrays(states)[1].copy()
        for t, prior in enumerate(priors):
            moving.covariance[:] = prior
            F[t] = moving.predict(Transition(F[t], means[t]))
            means[t], prior[:] = moving.mean, moving.covariance
        return [F, means, priors]

    def innovation_variances(self, states: Gaussian, next_inputs: Tensor) -> np.ndarray:
        """Give the model's own variance of u₁ one row after each of T states: (T, observed)."""
        priors = torch.tensor(self.predictions(states, next_inputs)[2])
        return self.model.blocks.variances(priors)[..., : self.observed].flatten(1).numpy()

    def transitions(self, states: Gaussian, next_inputs: Tensor) -> Transition:
        """One Euler step from each of T states, to rows with the inputs (T, ·)."""
        model, blocks, z, dt = (
            self.model,
            self.model.blocks,
            states.mean,
            self.model.recipe.dynamics.dt,
        )
        x, v = z.tensor_split([model.known], -1)
        f, G = self._coefficients_by_site(x)
        near = band_columns(blocks.sites, blocks.latent, G.shape[-1], z.device)
        rate = f + (G @ v.to(G)[:, near, None])[..., 0]

        predicted = z.clone()
        predicted[:, model.noisy] += dt * blocks.as_state(rate).double()
        predicted[:, model.observed : model.given] = next_inputs
        if model.memory.size:
            predicted[:, : model.known] += x @ torch.tensor(model.memory.change()).to(x)

        neighbours = G.shape[-1] // blocks.latent
        F = G.new_zeros(len(z), blocks.sites, self.q, neighbours, self.q)
        for rows, part in zip(
            (slice(self.observed), slice(self.known, None)),
            G.unflatten(-1, (neighbours, -1)).tensor_split([self.observed], 2),
            strict=True,
        ):
            torch.mul(part, dt, out=F[:, :, rows, :, self.known :])
        F[:, :, :, neighbours // 2].diagonal(dim1=-2, dim2=-1).add_(1)
        if states.covariance.shape[-2] > blocks.latent:
            variance = blocks.variances(states.covariance)[..., : self.known].flatten(1)
            unsure = (variance > 0).any(1)
            if unsure.any():
                jacobian = self._jacobian_in_x(z[unsure], variance[unsure])
                F[unsure, ..., : self.known] += dt * jacobian.to(F)
        return Transition(F.flatten(-2).cpu().numpy(), predicted[:, self.entries].cpu().numpy())

    def _coefficients_by_site(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f (T, sites, rows) and the band G, for the rows of u₁ and then v."""
        model, blocks = self.model, self.model.blocks
        f1, g1, f2, g2 = model.coefficients_in(x, model.inference_dtype)
        if blocks.sites == 1:
            g1, g2 = (to_dense(g, model.latent)[:, None] for g in (g1, g2))
        margin = (g2.shape[-1] - g1.shape[-1]) // 2
        return blocks.by_site(torch.cat([f1, f2], -1)), torch.cat([pad(g1, (margin,) * 2), g2], -2)

    def _jacobian_in_x(self, z: Tensor, variance: Tensor) -> Tensor:
        """∂drift/∂x by site: (T, sites, q, neighbours, x at a site).

        On a banded ring, sites too far apart to affect the same row are shifted together.
        """
        model, sites, known = self.model, self.model.blocks.sites, self.model.known
        colours = (torch.arange(known) if sites == 1 else _colours(sites)).to(z.device)
        spread = (3 * variance).clamp(min=self._system.smallest_spread**2).sqrt()
        shifted = torch.nn.functional.one_hot(colours).T
        shifts = pad(spread[:, None] * shifted, (0, model.latent))
        points = z[:, None] + torch.stack([shifts, -shifts])
        above, below = model.drift()(points.to(model.dtype)).double()
        differences = (above - below)[..., self.entries].permute(0, 2, 3, 1)

        felt = band_columns(sites, self.known, self.known if sites == 1 else 3, z.device)
        its_colour = colours[felt][None, :, None].expand(len(z), -1, self.q, -1)
        jacobian = differences.gather(-1, its_colour) / (2 * spread[:, felt][:, :, None])
        return jacobian[..., None, :] if sites == 1 else pad(jacobian, (1, 1))[..., None]
