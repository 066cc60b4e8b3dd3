"""A model says how its state steps. These are the classes that training and filters rely on.

    values  [observed, inputs, hidden]    the data, in their own units
    x       [u₁, inputs, memory]          all that is known at a row, scaled
    u       [x, u₂]                       the scaled physical state
    z       [x, v]                        the model's state

The paper's models have neither inputs nor memory, so there x is just u₁.

A model counts its columns in five numbers:

    observed   u₁
    given      u₁ and the inputs: the columns of the values that come with each row
    known      x: those, and the memory
    hidden     u₂
    latent     v
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from cgkn._kernels import bridge
from cgkn.blocks import loaded
from cgkn.constants import Constants
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.climatology import Climatology
from cgkn.models.parts.compiled import Term
from cgkn.models.parts.damping import Damping
from cgkn.models.parts.layout import Blocks, Layout, fewest_sites
from cgkn.models.parts.memory import Memory, carried_forward
from cgkn.models.parts.networks import Map
from cgkn.models.parts.points import Points
from cgkn.models.steps import Coefficients, Gaussian, Noise, Steps, discretise, to_dense
from cgkn.observations.table import Observations
from cgkn.recipe import Recipe

if TYPE_CHECKING:
    from cgkn.calibration.band import Calibration

# An ensemble filters about this many sites, summed over the rows, in ten seconds.
AFFORDABLE_SITES, FEWEST_ROWS, MOST_ROWS = 300_000, 120, 1500
# So many cells of a grid show its time scale.
TYPICAL_CELLS = 16


def affordable_rows(sites: int) -> int:
    """Give the number of rows that an ensemble on so many sites may take for one trial."""
    return int(np.clip(AFFORDABLE_SITES / sites, FEWEST_ROWS, MOST_ROWS))


@dataclass(frozen=True)
class Spec:
    """A spec has all that is needed to build an untrained model.

    `inputs` are forcings, and `clock` the inputs that are made from the time. `carried_units` are
    further units in each of η's layers. With a `basis`, the `hidden` variables are its modes.
    """

    kind: str
    observed: tuple[str, ...]
    hidden: tuple[str, ...]
    recipe: Recipe
    inputs: tuple[str, ...] = ()
    clock: tuple[str, ...] = ()
    carried_units: int = 0
    constants: Constants = Constants()
    basis: Basis | None = field(default=None, compare=False, repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that the model estimates and forecasts."""
        return self.observed + self.hidden

    @property
    def given(self) -> int:
        """This many columns of the values come before the hidden ones."""
        return len(self.observed) + len(self.inputs) + len(self.clock)

    @property
    def scored(self) -> list[int]:
        return self.recipe.scoring.scored(self.names)

    @property
    def layout(self) -> Layout:
        return Layout(
            len(self.observed), len(self.hidden), self.recipe.architecture.layout == "ring"
        )

    @property
    def sites(self) -> int:
        """The model has this many places in its state, and its cost grows with them."""
        return self.basis.sites if isinstance(self.basis, Points) else self.layout.sites

    @property
    def affordable_rows(self) -> int:
        return affordable_rows(self.sites)

    @property
    def typical_hidden(self) -> np.ndarray:
        """These hidden variables stand for all: of a grid, a few cells that vary."""
        if not isinstance(self.basis, Points):
            return np.arange(len(self.hidden))
        varying = np.flatnonzero(self.basis.scale)
        return varying[:: 1 + len(varying) // TYPICAL_CELLS]

    @property
    def watched(self) -> int:
        """The band follows this many sensors one by one: all, unless each matters little."""
        many = self.layout.ring or len(self.observed) > self.constants.band.most_watched
        return 0 if many else len(self.observed)

    @property
    def first_site(self) -> list[str]:
        """The variables that stand for all: on a ring, those of one site."""
        return [self.names[i] for i in self.layout.by_site(torch.arange(len(self.names)))[0]]

    @property
    def memory(self) -> Memory:
        return Memory(
            self.given, len(self.observed) + len(self.inputs), self.recipe.architecture.memory
        )

    @property
    def random_cells(self) -> int:
        """A model without fixed sensors is judged on observations of this many cells a row."""
        return max(2, self.basis.typical_count if self.basis else 0)

    def observations_of(self, run: np.ndarray, density: int = 1) -> Observations:
        """Give what the fixed sensors see of a run (T, given then hidden). Without any, give the
        true values of `density` times the `random_cells`."""
        fixed = Observations.of_series(run[:, : self.given], len(self.observed))
        if self.observed or self.basis is None:
            return fixed
        cells = np.where(np.isnan(self.basis.centre), np.nan, run[:, self.given :])
        found = Observations.of_random_cells(cells, density * self.random_cells)
        return found._replace(inputs=fixed.inputs)

    def described(self) -> dict[str, Any]:
        """Give all but the basis, as JSON can hold it."""
        plain = {name: value for name, value in vars(self).items() if name != "basis"}
        constants = {name: group._asdict() for name, group in self.constants._asdict().items()}
        return plain | {"recipe": self.recipe.settings(), "constants": constants}

    def reduced(self, values: np.ndarray) -> np.ndarray:
        """Replace the cells in `values` (T, given then hidden) by the modes, if there are any."""
        if self.basis is None:
            return loaded(values)
        modes = self.basis.modes(values[:, self.given :], self.constants.observations.least_share)
        return np.hstack([loaded(values[:, : self.given]), modes])


class DynamicalModel(nn.Module, ABC):
    """A drift on a state z, which encodes the scaled physical state u.

    In training on a GPU, its dense filter runs there if it `scans`, and otherwise on the CPU.
    """

    scans = True
    has_filter = False
    # It takes observations this far from scattered cells, in their own spacing.
    reach_in_spacings = 1.0
    centre: Tensor
    scale: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec, self.recipe, self.layout = spec, spec.recipe, spec.layout
        self.observed, self.hidden = len(spec.observed), len(spec.hidden)
        self.memory, self.given = spec.memory, spec.given
        self.known = self.given + self.memory.size
        self.calibration: Calibration | None = None
        self.damping: Damping | None = None
        kinds = (self.given + self.hidden) // self.layout.sites
        self.register_buffer("centre", torch.zeros(kinds, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(kinds, dtype=torch.float64))

    @property
    def dtype(self) -> torch.dtype:
        return next((weight.dtype for weight in self.parameters()), torch.float32)

    def change_settings(self, **settings: Any) -> None:
        """These must be such as leave the weights as they are."""
        self.recipe = self.recipe.changed(**settings)
        self.spec = replace(self.spec, recipe=self.recipe)

    def units(self, columns: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The offset and factor that turn scaled columns of the values back into their units."""
        centre, scale = self.layout.spread(torch.stack([self.centre, self.scale])).cpu().numpy()
        return centre[columns], scale[columns]

    def variable_units(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the `units` of the variables, [u₁, u₂]."""
        centre, scale = np.delete(self.units(), slice(self.observed, self.given), 1)
        return centre, scale

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """Bring the first columns of the values from the data's units to the model's."""
        centre, scale = self.units(slice(values.shape[-1]))
        return np.ascontiguousarray((values - centre) / scale)

    def scaled(self, values: np.ndarray) -> Tensor:
        """Give the `standardised` values as a tensor on the model's device."""
        return self._tensor(self.standardised(values))

    def record(self, values: np.ndarray) -> Tensor:
        """u along one run of values (T, ·). The inputs and the memory carry on through gaps."""
        given, hidden = np.split(self.standardised(values), [self.given], 1)
        held = carried_forward(given)
        x = self.memory.along(self.memory.at_rest(held[0]), held[1:])
        x[:, : self.observed] = given[:, : self.observed]
        return self._tensor(np.hstack([x, hidden]))

    def variables(self, u: Tensor) -> Tensor:
        """[u₁, u₂], without the inputs and the memory."""
        if self.known == self.observed:
            return u
        return torch.cat([u[..., : self.observed], u[..., self.known :]], -1)

    def unscaled(self, u: Tensor) -> np.ndarray:
        """Bring [u₁, u₂] to the data's units."""
        centre, scale = self.variable_units()
        return u.detach().cpu().numpy() * scale + centre

    def encode(self, u: Tensor) -> Tensor:
        return u

    def decode(self, z: Tensor) -> Tensor:
        return z

    @abstractmethod
    def drift(self) -> Map:
        """The map from z (batch, ·) to dz/dt at the present weights. The inputs have no drift."""

    def noise_parameters(self) -> list[nn.Parameter]:
        return []

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=self.dtype, device=self.centre.device)


class StochasticModel(DynamicalModel):
    """A model with Gaussian noise on its state z = [x, v] has a filter, and a band.

    `noisy` lists the entries of z that noise drives: u₁ and v. `blocks` says how the filter's
    covariances are stored.
    """

    has_filter = True
    noisy: Tensor

    def __init__(self, spec: Spec, latent: int) -> None:
        super().__init__(spec)
        self.latent, sites = latent, self.layout.sites
        self.log_sigma1 = nn.Parameter(torch.zeros(self.observed // sites))
        self.log_sigma2 = nn.Parameter(torch.zeros(latent // sites))
        size = self.observed + latent
        correlated = self.recipe.dynamics.correlated_noise
        self.mixing = nn.Parameter(torch.zeros(size, size)) if correlated else None
        self.climatology = Climatology(self.layout, self.known, latent)
        noisy = torch.cat([torch.arange(self.observed), self.known + torch.arange(latent)])
        self.register_buffer("noisy", noisy, persistent=False)
        self.blocks = Blocks(1, latent, 0)

    @property
    def climate(self) -> Climatology:
        """This is the released name of `climatology`."""
        return self.climatology

    @property
    def site_size(self) -> int:
        """Each of the `blocks` has this many entries of the whole state [x, v]."""
        return (self.known + self.latent) // self.blocks.sites

    @property
    def can_hold_covariance(self) -> bool:
        return self.blocks.sites > 1 and self.recipe.filter.filter_bits == 32

    def residual_std(self, u1: Tensor) -> Tensor | None:
        """The paper's uncertainty for the hidden variables, if the model has a residual net."""
        return None

    def noise_parameters(self) -> list[nn.Parameter]:
        return [p for p in (self.log_sigma1, self.log_sigma2, self.mixing) if p is not None]

    def noise(self, dtype: torch.dtype = torch.float64) -> Noise:
        sigma1 = self.layout.spread(self.log_sigma1.to(dtype).exp())
        sigma2 = self.log_sigma2.to(dtype).exp().repeat(self.layout.sites)
        if self.mixing is None:
            return Noise(sigma1, sigma2)
        identity = torch.eye(len(self.mixing), dtype=dtype, device=self.mixing.device)
        return Noise(sigma1, sigma2, identity + self.mixing.tril(-1))


class ConditionalGaussianModel(StochasticModel):
    """The drift of this model is linear in v, so its filter has a closed form."""

    def __init__(self, spec: Spec, latent: int) -> None:
        super().__init__(spec, latent)
        self.scheme = self.recipe.filter.scheme

    def _localise(self) -> None:
        """Keep only the covariance within the localisation radius, if the ring is large enough."""
        sites, radius = self.layout.sites, self.recipe.filter.localisation_radius
        if radius and sites >= fewest_sites(radius):
            self.blocks, self.scheme = Blocks(sites, self.latent // sites, radius), "banded"

    @property
    def covariance_every(self) -> int:
        """The rows between steps of the covariance in use. Training steps it at every row."""
        return max(1, self.recipe.filter.covariance_every) if self.can_hold_covariance else 1

    @property
    def training_dtype(self) -> torch.dtype:
        """The precision of the filter in training."""
        return torch.float64 if self.recipe.filter.filter_bits == 64 else torch.float32

    @property
    def inference_dtype(self) -> torch.dtype:
        """The precision of the covariances outside training."""
        return self.training_dtype if self.scheme == "banded" else torch.float64

    @abstractmethod
    def coefficients(self, u1: Tensor) -> Coefficients:
        """f₁ (..., m), g₁ (..., 1, m, n), f₂ (..., n) and g₂ (..., 1, n, n) at x (..., known).

        The 1 counts sites: `cgkn.models.steps` describes the bands of a ring.
        """

    def drift(self) -> Map:
        """The drift that `coefficients` imply. A model may have a quicker way."""

        def rate(z: Tensor) -> Tensor:
            x, v = z.tensor_split([self.known], -1)
            f1, g1, f2, g2 = self.coefficients(x)
            du1 = f1 + (to_dense(g1, self.latent) @ v[..., None])[..., 0]
            dv = f2 + (to_dense(g2, self.latent) @ v[..., None])[..., 0]
            return torch.cat([du1, torch.zeros_like(x[..., self.observed :]), dv], -1)

        return rate

    def coefficients_in(self, x: Tensor, dtype: torch.dtype) -> Coefficients:
        return Coefficients(*(c.to(dtype) for c in self.coefficients(x.to(self.dtype))))

    def observed_rate(self, z: Tensor) -> Tensor:
        """du₁/dt at states (T, ·), in their precision."""
        return self.drift()(z.to(self.dtype))[:, : self.observed].to(z)

    def decode(self, z: Tensor) -> Tensor:
        return torch.cat([z[..., : self.known], self.read_out(z)], -1)

    def decode_hidden(self, v: Tensor) -> Tensor:
        """ψ: (..., n) to (..., hidden)."""
        return v

    def decoded_variance(self, v: Gaussian) -> Tensor:
        """The variance of ψ(v), (T, hidden), with ψ linearised at the mean."""
        mean = v.mean.detach().to(self.dtype)
        with torch.enable_grad():
            totals = self.decode_hidden(mean.requires_grad_()).reshape(-1, self.hidden).sum(0)
            rows = [torch.autograd.grad(total, mean, retain_graph=True)[0] for total in totals]
        J = torch.stack(rows, -2).to(v.covariance)
        return ((J @ v.covariance) * J).sum(-1)

    def read_out(self, z: Tensor) -> Tensor:
        """u₂ from the whole state, in its precision. A model may use x for it too."""
        return self.decode_hidden(z[..., self.known :].to(self.dtype)).to(z)

    def hidden_moments(self, z: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """`read_out` at means (T, ·), and its variance. The covariances are as `blocks` says."""
        P = self.blocks.latent_part(covariance)[:, 0]
        return self.read_out(z), self.decoded_variance(Gaussian(z[:, self.known :], P))

    def hidden_covariance(self, z: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Give the mean and the covariance (T, hidden, hidden), as far as the model knows that."""
        mean, variance = self.hidden_moments(z, covariance)
        return mean, torch.diag_embed(variance)

    def compiled_drift(self) -> bridge.Drift | None:
        """The drift in the form that bridges gaps at compiled speed, if it has that form."""
        return None

    def compiled_eta(self) -> list[Term]:
        """η's networks as the kernels want them, if it is made of such networks."""
        return []

    def steps(self, u1: Tensor, dtype: torch.dtype = torch.float64) -> Steps:
        """The T − 1 filter steps along known states (..., T, known). η is called once for all."""
        coefficients = self.coefficients_in(u1[..., :-1, :], dtype)
        increments = u1[..., : self.observed].diff(dim=-2).to(dtype)
        banded = self.scheme == "banded"
        return discretise(
            coefficients, increments, self.noise(dtype), self.recipe.dynamics.dt, banded
        )

    def prior(self, *batch: int, dtype: torch.dtype = torch.float64) -> Gaussian:
        """The filter's state before any observation, as the model's scheme takes it."""
        variance = self.centre.new_full(
            (self.latent,), self.recipe.filter.initial_variance, dtype=dtype
        )
        covariance = self.blocks.diagonal(variance.reshape(self.blocks.sites, -1))
        covariance = covariance if self.scheme == "banded" else covariance[0]
        mean = variance.new_zeros(*batch, self.latent)
        return Gaussian(mean, covariance.expand(*batch, *covariance.shape))
