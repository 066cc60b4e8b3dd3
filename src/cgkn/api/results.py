"""A model's estimate in the user's terms: their variables, grids, units and times."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.api.diagnostics import with_diagnostics
from cgkn.api.placement import Form, Received, Timeline
from cgkn.api.places import Targets
from cgkn.blocks import BLOCK_VALUES, column_blocks
from cgkn.calibration.band import band
from cgkn.calibration.outputs import Outputs
from cgkn.devices import free_memory
from cgkn.errors import CGKNError
from cgkn.filters.estimate import Estimate
from cgkn.io.grids.netcdf import CONVENTIONS
from cgkn.io.series import BOUNDS, LABEL, Variable, on_separate_axes, to_dataset
from cgkn.io.writing.results import write_in_parts
from cgkn.models.fitted import Fitted
from cgkn.progress import progress_bar

USABLE_MEMORY, ALWAYS_FITS = 0.8, 2**28
# The band takes several arrays of its own size to compute, so its blocks are this much smaller.
WORKING_COPIES = 64
_GAP = {
    "long_name": "whether an observation was missing or rejected",
    "flag_values": np.array([0, 1], np.int8),
    "flag_meanings": "observed bridged",
}


def check_memory(size: float, advice: str) -> None:
    """Refuse a result of `size` bytes now, and not after the work."""
    if size > ALWAYS_FITS and size > USABLE_MEMORY * (free := free_memory()):
        raise CGKNError(
            f"The result would take {size / 1e9:.1f} GB, and {free / 1e9:.1f} GB of memory are "
            f"free. {advice}"
        )


def check_result_size(fitted: Fitted, rows: int) -> None:
    """Each member of a row counts as a row."""
    schema = fitted.schema
    plain = 8 * (len(schema.observed + schema.hidden) - len(schema.fields))
    gridded = sum(field.values.shape[1] * field.values.itemsize for field in schema.fields.values())
    advice = "Take fewer rows at a time, or use the command line, which writes it in parts."
    check_memory(
        2 * rows * (plain + gridded + 2 * fitted.model.recipe.architecture.modes**2), advice
    )


@dataclass(frozen=True)
class Result:
    """It stays as small as the model's own `estimate` until its fields are asked for.

    It was made from what was `received`, which a forecast was not. If that was `controlled` for
    quality, it flags each observation. With `targets`, its hidden fields are given at those places.
    """

    fitted: Fitted
    estimate: Estimate
    timeline: Timeline
    received: Received | None = None
    controlled: bool = False
    targets: Targets | None = None

    @property
    def times(self) -> pd.Index:
        return self.timeline.times

    @property
    def copies(self) -> int:
        """It has about this many values for each row of each column."""
        return 1

    def dataset(self) -> xr.Dataset:
        schema = self.fitted.schema
        return self._with_flags(self._part(schema.observed + schema.hidden, slice(None)))

    def for_plotting(self) -> xr.Dataset:
        """The whole data set or, of large fields, only the last rows."""
        schema = self.fitted.schema
        names = schema.observed + schema.hidden
        rows = slice(-max(1, 4 * BLOCK_VALUES // sum(map(schema.size, names))), None)
        return self._with_flags(self._part(names, rows), rows) if schema.fields else self.dataset()

    def write(self, path: Path) -> None:
        """Write it as NetCDF or CSV, with the fields made and written a part at a time."""
        schema = self.fitted.schema
        names = schema.observed + schema.hidden
        large = [name for name in names if name in schema.fields]
        small = self._part([name for name in names if name not in large], slice(None))
        grids = self._part(large, slice(0)).drop_dims("time").coords
        write_in_parts(self._with_flags(small.assign_coords(grids)), self._parts(large), path)

    def _parts(self, names: Sequence[str]) -> Iterator[xr.Dataset]:
        if not names:
            return
        count = max(1, BLOCK_VALUES // (self.copies * sum(map(self.fitted.schema.size, names))))
        with progress_bar("writing", len(self.times), True, unit="row") as bar:
            for first in range(0, len(self.times), count):
                yield (part := self._part(names, slice(first, first + count)))
                bar.update(part.sizes["time"])

    def _with_flags(self, data: xr.Dataset, rows: slice = slice(None)) -> xr.Dataset:
        received, innovations = self.received, self.estimate.innovations
        if received is not None and innovations is not None:
            gaps = received.observations.without(innovations.rejected).gaps(
                self.fitted.model.observed
            )
            data["gap"] = "time", gaps[rows].astype(np.int8), _GAP
            if self.targets is not None and received.form.line_times is None:
                # Their grid would clash with the places.
                received = received._replace(form=Form())
            if rows == slice(None):
                data = with_diagnostics(
                    data, self.fitted.schema, received, self.estimate, self.controlled
                )
        restored = self.timeline.axis.restored(data, self.fitted.step)
        return restored.assign_attrs(Conventions=CONVENTIONS)

    def _part(self, names: Sequence[str], rows: slice) -> xr.Dataset:
        variables = {k: v for name in names for k, v in self._variables(name, rows).items()}
        return to_dataset(self.times[rows], self.timeline.units, variables)

    @cached_property
    def _fields(self) -> dict[str, Variable]:
        return on_separate_axes(self.fitted.schema.fields)

    @cached_property
    def _spans(self) -> dict[str, slice]:
        schema = self.fitted.schema
        return dict(schema.spans(schema.observed + schema.hidden))

    def _variables(self, name: str, rows: slice) -> dict[str, Variable]:
        """Give NAME, and then NAME_std."""
        schema, field = self.fitted.schema, self._fields.get(name)
        attrs = dict(field.attrs) if field else {}
        attrs |= {"units": schema.units[name]} if name in schema.units else {}
        spread = {"long_name": f"standard deviation of the error in {name}"}
        spread |= {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
        attrs |= {LABEL: schema.labels[name]} if name in schema.labels else {}
        limits = zip(BOUNDS, schema.bounds.get(name, ()), strict=False)
        attrs |= {key: limit for key, limit in limits if limit is not None}
        dtype, grid = field.values.dtype if field else np.dtype(float), field and field.grid
        if self.targets is not None and name in self.targets.usable:
            mean, std = self._at_places(rows, name, self.targets, dtype)
            grid = self.targets.grid
        else:
            mean, std = self._values(rows, self._spans[name], dtype)
        return {name: Variable(mean, attrs, grid), f"{name}_std": Variable(std, spread, grid)}

    def _at_places(self, rows: slice, name: str, targets: Targets, dtype: np.dtype) -> np.ndarray:
        """Give a field's mean and standard deviation. Unless the filter has them, interpolate."""
        usable, span = targets.usable[name], targets.span(name)
        found = np.full((2, len(self.times[rows]), len(usable)), np.nan, dtype)
        if (elsewhere := self.estimate.elsewhere) is not None:
            found[..., usable] = elsewhere[rows, :, span].swapaxes(0, 1)
            low, high = self.fitted.schema.bounds.get(name, (None, None))
            found[0] = found[0].clip(-np.inf if low is None else low, high)
            return found
        places = targets.places.where(span)
        cells, at = np.unique(places.columns, return_inverse=True)
        around = self._values(rows, self.fitted.model.observed + cells, dtype)
        found[..., usable] = places.interpolated(
            *(own[:, at.reshape(places.columns.shape)] for own in around)
        )
        return found

    def _values(
        self, rows: slice, columns: slice | np.ndarray, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of some of the user's columns."""
        fitted, estimate = self.fitted, self.estimate.at(rows)
        outputs = Outputs.of(fitted.model.spec, fitted.schema.column_bounds()).at(columns)
        calibration = fitted.model.calibration
        found = np.empty((2, len(estimate.mean), len(outputs.columns)), dtype)
        for block in column_blocks(WORKING_COPIES * found.shape[1], found.shape[2]):
            part = outputs.at(block)
            found[0, :, block] = part.mean(estimate)
            found[1, :, block] = band(estimate, part, calibration)
        return found[0], found[1]


def along_runs(results: Mapping[Any, xr.Dataset], name: str) -> xr.Dataset:
    """One data set with a dimension for the runs. Where a run has no row, it is NaN."""
    labels = pd.Index([*results], name=name)
    first = next(iter(results.values()))
    flags = [name for name, v in first.items() if "flag_values" in v.attrs and name != "gap"]
    whole = xr.concat(
        results.values(),
        labels,
        data_vars="all",
        coords=["reading_time"]
        if all("reading" in one.dims for one in results.values())
        else "minimal",
        compat="override",
        join="outer",
        fill_value={"gap": 1} | dict.fromkeys(flags, 0),
    )
    return whole.assign_attrs(runs=name)
