"""A model of the state's own dynamics, of which any reading is only evidence.

With s the modes of the hidden variables, w = [inputs, s], and a row as the unit of time:

    s′ = s + w L + net(w) + N(0, Q),        a fixed sensor reads  u₁ = w H + N(0, diag R).

Its filter linearises the network about its own last mean. That mean is a function of the past
readings, so the model is still conditionally Gaussian: the loop from the filter back to the
coefficients is closed. In plain words, it is an extended Kalman filter of a learned model.
"""

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.steps import Coefficients
from cgkn.filters.tracking import Dynamics
from cgkn.kernels.joint import System
from cgkn.models.base import ConditionalGaussianModel, Spec
from cgkn.models.parts.climate import VARIANCE_CEILING
from cgkn.models.parts.networks import LinearPath, Map, Network, bind, linear_drift

# A network's errors last for some rows, which white noise does not allow for. So with one, the
# covariance is multiplied by this before each step.
INFLATION = 1.04


class ClosedLoop(ConditionalGaussianModel):
    """Its state is z = [ε, w], where ε = u₁ − w H is the noise of any fixed sensors.

    `state_covariance` is that of w in training. The inputs are known, so they have none.
    """

    # The share of the variance that the modes may leave out. Fainter modes only follow the others,
    # and a filter that lets them stray asks the network about states that it has never seen.
    LEFT_OUT = 3e-4

    state_covariance: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, latent=len(spec.hidden))
        self.inputs = self.given - self.observed
        size = self.inputs + self.latent
        smooth = self.recipe.activation == "silu"
        columns = torch.arange(size)[None]
        self.network = Network(
            self.recipe.dnn, columns, columns[:, self.inputs :], size, smooth=smooth
        )
        self.network.allow_bounds()
        self.drift_path = LinearPath(size, size)
        self.sensor_path = LinearPath(size, self.observed)
        self.register_buffer("state_covariance", torch.zeros(size, size, dtype=torch.float64))

    @property
    def is_linear(self) -> bool:
        return not any(weight.any() for weight in self.network.layers[-1])

    def change(self) -> Map:
        """The map from w (batch, ·) to its change in a row."""
        return bind(self.network, linear=self.drift_path)

    def drift(self) -> Map:
        change, m = self.change(), self.observed
        return lambda z: torch.cat([-z[..., :m], change(z[..., m:])], -1)

    def encode(self, u: Tensor) -> Tensor:
        u1, w = u.tensor_split([self.observed], -1)
        return torch.cat([u1 - self.sensor_path(w), w], -1)

    def decode(self, z: Tensor) -> Tensor:
        noise, w = z.tensor_split([self.observed], -1)
        return torch.cat([noise + self.sensor_path(w), w], -1)

    def coefficients(self, u1: Tensor) -> Coefficients:
        raise NotImplementedError("They depend on the filter's mean: see inference.operators.")

    def noise_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """R (m,), and the covariance of the noise in w: Q, after zeros for the inputs."""
        factor = self.noise().factor().detach().cpu().numpy()
        covariance, m = factor @ factor.T, self.observed
        return covariance.diagonal()[:m].copy(), np.pad(covariance[m:, m:], (self.inputs, 0))

    def dynamics(self) -> Dynamics:
        """The model of w, as the compiled filter takes it."""
        slope, offset = (array.cpu().numpy() for array in self.drift_path.buffers())
        climate = self.state_covariance.cpu().numpy()
        centre = self.climate.state_mean[self.observed :].cpu().numpy()
        ceiling = VARIANCE_CEILING * climate.diagonal()
        system = System(self.noise_covariances()[1], centre, ceiling, 0)
        if self.is_linear:
            return Dynamics(linear_drift(slope, offset), system, climate, 1.0)
        return Dynamics(self.network.for_bridging(slope, offset), system, climate, INFLATION)
