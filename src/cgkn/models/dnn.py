"""The black-box baseline du/dt = NN(u). It forecasts, but has no closed-form filter."""

import torch

from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.parts.networks import LinearPath, Map, Network, bind


class DNN(DynamicalModel):
    """On a ring, one network on a five-point stencil serves every variable.

    After a linear start, the network only corrects `drift_path`.
    """

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        size = self.given + self.hidden
        stencils = self.layout.stencils(self.given - self.observed)
        stencils = stencils if self.layout.ring else stencils[:1]
        outputs = self.variables(torch.arange(size)).reshape(len(stencils), -1)
        smooth = self.recipe.architecture.activation == "silu"
        self.network = Network(self.recipe.architecture.dnn, stencils, outputs, size, smooth=smooth)
        self.drift_path = LinearPath(size, size) if self.recipe.architecture.linear_start else None

    def drift(self) -> Map:
        return bind(self.network, linear=self.drift_path)
