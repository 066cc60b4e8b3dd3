"""The climatology says how a model's filter behaves on its whole training record."""

import torch
from torch import Tensor, nn

from cgkn.models.parts.layout import Layout

# Bridging a gap needs some variance of the climatology before the real one is measured.
UNKNOWN_VARIANCE = 4.0


class Climatology(nn.Module):
    """A climatology's arrays are in the model's scaled units, and pooled over the sites of a ring.

    state_mean, state_variance   (known + latent,): what the state returns to in a long gap
    innovation_variance          (observed,): of the error in forecasting a sensor one row ahead
    inflation                    (): that over the model's own, which multiplies every covariance.
                                 Training fixes only the ratios of the noise levels, since their
                                 common scale does not move the mean.
    """

    state_mean: Tensor
    state_variance: Tensor
    innovation_variance: Tensor
    inflation: Tensor

    def __init__(self, layout: Layout, known: int, latent: int) -> None:
        super().__init__()
        self.layout, self.known = layout, known // layout.sites
        state = self.known + latent // layout.sites
        defaults = {
            "state_mean": torch.zeros(state),
            "state_variance": torch.full((state,), UNKNOWN_VARIANCE),
            "innovation_variance": torch.full((layout.observed // layout.sites,), torch.nan),
            "inflation": torch.ones(()),
        }
        for name, default in defaults.items():
            self.register_buffer(name, default.double())

    def of_state(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of every entry of the state z = [x, v]."""
        parts = torch.stack([self.state_mean, self.state_variance]).tensor_split([self.known], 1)
        mean, variance = torch.cat([part.repeat(1, self.layout.sites) for part in parts], 1)
        return mean, variance
