"""Numbers measured after training that turn a model's covariance into honest uncertainty."""

import torch
from torch import Tensor, nn

from cgkn.models.parts.layout import Layout

LEAD_HORIZONS, MOST_LEADS = 4, 360
# Bridging a gap needs some variance of the climate before the real one is measured.
UNKNOWN_CLIMATE = 4.0
# An estimate that has lost all skill errs by twice the variance of the climate.
VARIANCE_CEILING = 2.0


class Calibration(nn.Module):
    """All in the model's scaled units, and pooled over the sites of a ring.

    gain, floor      (2, hidden): variance = gain * decoded variance + floor, for the filter
                     (row 0) and the smoother (row 1)
    smoother_share   (hidden,): the part of the smoother's correction that is applied
    innovation_gain  (): the measured variance of the innovations over the model's own
    lead_factor      (leads, variables): the measured forecast error over the ensemble's spread
    state_mean, state_variance   (known + latent,): the climate of the filter's state
    """

    gain: Tensor
    floor: Tensor
    smoother_share: Tensor
    innovation_gain: Tensor
    lead_factor: Tensor
    state_mean: Tensor
    state_variance: Tensor

    def __init__(self, layout: Layout, known: int, latent: int, horizon: int) -> None:
        super().__init__()
        self.layout, self.known = layout, known // layout.sites
        observed, hidden = layout.observed // layout.sites, layout.hidden // layout.sites
        state = self.known + latent // layout.sites
        defaults = {
            "gain": torch.ones(2, hidden),
            "floor": torch.zeros(2, hidden),
            "smoother_share": torch.ones(hidden),
            "innovation_gain": torch.ones(()),
            "lead_factor": torch.ones(min(LEAD_HORIZONS * horizon, MOST_LEADS), observed + hidden),
            "state_mean": torch.zeros(state),
            "state_variance": torch.full((state,), UNKNOWN_CLIMATE),
        }
        for name, default in defaults.items():
            self.register_buffer(name, default.double())

    def variance(self, own: Tensor, smoothed: bool = False) -> Tensor:
        """Calibrate the model's `own` variance of u, (T, observed then hidden)."""
        gain, floor = self.layout.spread(torch.stack([self.gain, self.floor])[:, int(smoothed)])
        observed, hidden = own.tensor_split([self.layout.observed], -1)
        return torch.cat([self.innovation_gain * observed, gain * hidden + floor], -1)

    def own_variance(self, calibrated: Tensor) -> Tensor:
        """Undo that for the filter's variance of the hidden variables, (T, hidden)."""
        gain, floor = self.layout.spread(torch.stack([self.gain[0], self.floor[0]]))
        return ((calibrated - floor) / gain).clamp(min=0)

    def climate(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of every entry of the state z = [x, v]."""
        parts = torch.stack([self.state_mean, self.state_variance]).tensor_split([self.known], 1)
        mean, variance = torch.cat([part.repeat(1, self.layout.sites) for part in parts], 1)
        return mean, variance
