"""The black-box baseline du/dt = NN(u). It forecasts, but has no closed-form filter."""

import torch

from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.networks import Map, Network, bind


class DNN(DynamicalModel):
    """On a ring, one network on a five-point stencil serves every variable."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        size = len(spec.names)
        stencils = self.layout.stencils() if self.layout.ring else self.layout.stencils()[:1]
        outputs = torch.arange(size).reshape(len(stencils), -1)
        self.network = Network(self.recipe.dnn, stencils, outputs, size)

    def drift(self) -> Map:
        return bind(self.network)
