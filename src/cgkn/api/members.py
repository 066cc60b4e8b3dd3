"""A result may be given as members, so that any quantity derived from it has a band too."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cgkn.api.results import Result
from cgkn.calibration.members import calibrated_members
from cgkn.calibration.outputs import Outputs
from cgkn.errors import CGKNError
from cgkn.io.series import Variable

MEMBER = "member"


def _with_members(grid: xr.DataArray | None, count: int) -> xr.DataArray:
    """Put the members before all the dimensions of a `grid`, time included."""
    numbers = xr.Variable(MEMBER, np.arange(count), {"standard_name": "realization"})
    grid = xr.DataArray(0) if grid is None else grid
    if MEMBER in (*grid.dims, *grid.coords):
        raise CGKNError(f"The data have their own coordinate {MEMBER!r}. Rename it, and fit again.")
    wider = grid.expand_dims({MEMBER: count}).assign_coords({MEMBER: numbers})
    return wider.assign_attrs(time_axis=1 + grid.attrs.get("time_axis", 0))


@dataclass(frozen=True, kw_only=True)
class Members(Result):
    """It turns the filter's `draws` (members, T, the model's variables) into the user's terms.

    Those are NAME, beside the usual NAME_std. The `seed` fixes what any modes leave out.
    """

    draws: np.ndarray
    seed: int

    @property
    def copies(self) -> int:
        return len(self.draws)

    def for_plotting(self) -> xr.Dataset:
        return Result(self.fitted, self.estimate, self.timeline, self.received).for_plotting()

    def _variables(self, name: str, rows: slice) -> dict[str, Variable]:
        summary, schema = super()._variables(name, rows), self.fitted.schema
        (mean, attrs, grid), (std, *_) = summary.values()
        span = self._spans[name]
        outputs = Outputs.of(self.fitted.model.spec, schema.column_bounds()).at(span)
        inflation = self.fitted.area_inflations.get(name, [1, 1])[self.estimate.use == "smoother"]
        found = np.empty((len(mean), self.copies, mean.shape[1]), mean.dtype)
        for i, row in enumerate(range(len(self.times))[rows]):
            # Each row has its own generator, so a result is the same whole or in parts.
            rng = np.random.default_rng([self.seed, row, span.start])
            own = self.draws[:, row], mean[i], std[i], rng, inflation
            found[i] = calibrated_members(outputs, *own)
        values = found.reshape(len(mean), self.copies * mean.shape[1])
        return summary | {name: Variable(values, attrs, _with_members(grid, self.copies))}
