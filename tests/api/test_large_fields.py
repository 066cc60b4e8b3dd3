"""Fields that stay on disk. The limits are lowered, so that a small one counts as large."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, get_task_stream
from examples import TOY, ocean

import cgkn
from cgkn import blocks
from cgkn.cli import main
from cgkn.training.linear import gappy_modes

# dask warns thus when NumPy is about to load a whole array.
pytestmark = pytest.mark.filterwarnings("error::FutureWarning")
PLACES = {"lat": [-10, 0, 10], "lon": [130, 200, 160]}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE", 1000)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 3000)


@pytest.fixture(scope="module")
def field():
    field = ocean(600)
    field["temp"][2, ::7, 3] = np.nan
    return field


@pytest.fixture(scope="module")
def sensors(field):
    return cgkn.sensors(field, "temp", at=PLACES)


def in_files(field, folder, order=(2, 0, 1)):
    for name, rows in zip(order, np.array_split(np.arange(field.sizes["time"]), 3), strict=True):
        field.isel(time=rows).to_netcdf(folder / f"part_{name}.nc")
    return str(folder / "part_*.nc")


def fitted(field, sensors, observed="sensor", **options):
    return cgkn.fit([field, sensors], observed, fields="temp", **TOY | options)


def assert_alike(first, second, sensors):
    estimates = (model.assimilate(sensors, progress=False) for model in (first, second))
    xr.testing.assert_allclose(*estimates, atol=2e-3)


def test_patterns_zarr_and_dask_give_the_same_lazy_field(field, tmp_path):
    field.to_zarr(tmp_path / "field.zarr", consolidated=False)
    for source in (in_files(field, tmp_path), tmp_path / "field.zarr", field.chunk(lon=4)):
        found = cgkn.read(source, fields="temp")["temp"]
        assert found.chunks
        xr.testing.assert_equal(found.compute(), field["temp"])


def test_files_may_overlap_leave_gaps_and_hold_codes_but_not_disagree(field, tmp_path):
    coded = field.fillna(-999)
    coded.isel(time=slice(300)).to_netcdf(tmp_path / "a.nc")
    coded.isel(time=slice(250, 400), lat=slice(None, None, -1)).to_netcdf(tmp_path / "b.nc")
    coded.isel(time=slice(450, None)).to_netcdf(tmp_path / "c.nc")
    expected = field["temp"].copy()
    expected[:, 400:450] = np.nan
    xr.testing.assert_equal(cgkn.read(tmp_path / "?.nc", fields="temp")["temp"].compute(), expected)
    (field.isel(time=[260]) + 1).to_netcdf(tmp_path / "d.nc")
    with pytest.raises(cgkn.CGKNError, match="different values of 'temp' at 2000-09-17"):
        cgkn.read(tmp_path / "?.nc", fields="temp")


@pytest.mark.parametrize("method", ["anchored", "closed_loop"])
def test_a_fit_from_disk_equals_that_from_memory(method, field, sensors, tmp_path):
    pattern = in_files(field, tmp_path)
    lazy, eager = (fitted(one, sensors, method=method) for one in (pattern, field))
    assert_alike(lazy, eager, sensors)
    scores = (lazy.score([one, sensors], progress=False) for one in (pattern, field))
    pd.testing.assert_frame_equal(*scores, atol=1e-5)


def test_a_cloudy_field_on_disk_trains_a_model_and_gives_it_readings(field, tmp_path, monkeypatch):
    monkeypatch.setattr(gappy_modes, "LARGE", 0)
    monkeypatch.setattr(gappy_modes, "FEWEST_CELLS", 30)  # The rounds see only a sample.
    cloudy = field.where(np.random.default_rng(0).random(field["temp"].shape) > 0.6)
    pattern = in_files(cloudy, tmp_path)
    estimate = cgkn.fit(pattern, fields="temp", **TOY).assimilate(pattern, progress=False)
    assert abs(estimate["temp"] - field["temp"]).mean() < 0.1 * field["temp"].std("time").mean()


@pytest.mark.parametrize("observed", ["sensor", None])
def test_a_fit_never_loads_the_field(observed, field, sensors, monkeypatch, tmp_path):
    sizes, compute = [], dask.array.Array.compute

    def noted(array, **options):
        sizes.append(array.size)
        return compute(array, **options)

    monkeypatch.setattr(dask.array.Array, "compute", noted)
    fitted(in_files(field, tmp_path), sensors, observed, hidden="temp", method="closed_loop")
    assert 0 < max(sizes) < field["temp"].size / 10


@pytest.mark.slow
def test_a_users_cluster_does_the_passes(field, sensors, tmp_path):
    pattern = in_files(field, tmp_path)
    cluster = Client(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1")
    with cluster, get_task_stream() as tasks:
        model = fitted(pattern, sensors, method="anchored")
    assert len(tasks.data) > 50
    assert_alike(model, fitted(field, sensors, method="anchored"), sensors)


def test_the_command_line_takes_patterns_and_guards_what_they_match(field, tmp_path, capsys):
    pattern = in_files(field, tmp_path)
    choose = ["sensors", pattern, "--field", "temp", "--count", "2", "-o"]
    assert main([*choose, str(tmp_path / "sensors.nc")]) == 0
    assert main(["inspect", pattern]) == 0
    assert capsys.readouterr().out.count("(2 masked)") == 3
    assert main([*choose, str(tmp_path / "part_1.nc")]) == 1
    assert main(["inspect", str(tmp_path / "none_*.nc")]) == 1
    errors = capsys.readouterr().err
    assert "is also an input" in errors
    assert "none_*.nc: No such file" in errors


def test_a_small_file_is_read_whole_and_let_go(tmp_path):
    path, small = tmp_path / "small.nc", ocean(5)
    small.to_netcdf(path)
    found = cgkn.read(path, fields="temp")
    (small + 1).to_netcdf(path)
    xr.testing.assert_equal(found["temp"], small["temp"])
