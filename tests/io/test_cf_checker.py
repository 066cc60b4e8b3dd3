"""Our NetCDF files, judged by the IOOS compliance checker."""

import numpy as np
import pytest
import xarray as xr
from compliance_checker.base import BaseCheck
from compliance_checker.suite import CheckSuite
from examples import TOY, ocean

import cgkn
from cgkn.cli import main
from cgkn.io.grids.netcdf import CONVENTIONS

pytestmark = pytest.mark.filterwarnings("ignore:The ioos_sos checker")


def cf_errors(path):
    """What the conventions require, and not only recommend."""
    suite, name = CheckSuite(), CONVENTIONS.lower().replace("-", ":")
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as data:
        results, crashes = suite.run_all(data, [name], skip_checks=[])[name]
    assert not crashes
    required = [one for one in results if one.weight == BaseCheck.HIGH]
    failed = [one for one in required if one.value is False or np.ptp(np.int_(one.value))]
    return [message for one in failed for message in one.msgs or [one.name]]


def regular():
    data = ocean(200).transpose("time", ...)
    data["lat"].attrs = {"units": "degrees_north", "standard_name": "latitude"}
    data["lon"].attrs = {"units": "degrees_east", "standard_name": "longitude"}
    return data


def with_periods():
    data = regular()
    starts, half = data["time"].values, np.timedelta64(12, "h")
    data = data.assign(time_bnds=(("time", "nv"), np.c_[starts, starts + 2 * half]))
    data["time"] = "time", starts + half, {"bounds": "time_bnds"}
    data["time"].encoding["units"] = "hours since 2000-01-01"
    return data


def projected():
    data = regular()
    lat, lon = (one.variable for one in xr.broadcast(data["lat"], data["lon"]))
    data = data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    for name, own in (("y", lat), ("x", lon)):
        marks = {
            "units": "m",
            "standard_name": f"projection_{name}_coordinate",
            "axis": name.upper(),
        }
        data[name] = name, 1e3 * np.arange(data.sizes[name]), marks
        data.coords[own.attrs["standard_name"]] = ("y", "x"), own.values, own.attrs
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "latitude_of_projection_origin": 0.0,
        "longitude_of_projection_origin": 170.0,
    }
    data["temp"].attrs["grid_mapping"] = "crs"
    return data.assign(crs=((), np.int32(0), mapping))


@pytest.mark.parametrize("make", [regular, with_periods, projected])
def test_sensors_estimates_and_forecasts_follow_the_conventions(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make().to_netcdf("field.nc")
    main(["sensors", "field.nc", "--field", "temp", "--count", "3", "-o", "sensors.nc"])
    options = TOY | {"steps": 0, "method": "anchored"}
    cgkn.fit(["field.nc", "sensors.nc"], "sensor", fields="temp", **options).save("model")
    main(["assimilate", "model", "sensors.nc", "-o", "estimate.nc"])
    main(["forecast", "model", "sensors.nc", "--steps", "3", "-o", "forecast.nc"])
    assert [cf_errors(f"{name}.nc") for name in ("sensors", "estimate", "forecast")] == [[]] * 3


def test_the_checker_sees_a_fault(tmp_path):
    data = regular().assign_attrs(Conventions=CONVENTIONS)
    data["temp"].attrs["units"] = "warmth"
    data.to_netcdf(tmp_path / "field.nc")
    assert any("warmth" in message for message in cf_errors(tmp_path / "field.nc"))
