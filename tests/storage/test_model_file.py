import io
import json
import sys
import tracemalloc
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from examples import ROOT

import cgkn
from cgkn.constants import Constants

PARTS_IN_USE = tuple(
    f"cgkn.{part}" for part in ("observations", "models", "filters", "calibration")
)
# These number flags and kinds of operator, or are stencils, which the stored weights' shapes fix.
NOT_TUNABLE = (
    "IMPLAUSIBLE",
    "STUCK",
    "AREA",
    "FUNCTION",
    "STENCIL",
    "_FIRST_WIDTH",
    "_BLOCK_WIDTH",
)


def test_a_saved_model_is_whole_and_holds_no_code(model, series, tmp_path):
    model.save(tmp_path / "model")
    loaded = cgkn.load(tmp_path / "model")
    xr.testing.assert_identical(loaded.assimilate(series), model.assimilate(series))
    pd.testing.assert_frame_equal(loaded.score(series), model.score(series))
    with np.load(tmp_path / "model", allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive if name != "header.json"} == {"f", "i"}


def test_damaged_and_newer_model_files_are_refused(model, tmp_path):
    path = tmp_path / "model"
    model.save(path)
    whole, middle = path.read_bytes(), path.stat().st_size // 2
    for broken in (b"", whole[:middle], whole[:middle] + bytes(400) + whole[middle + 400 :]):
        path.write_bytes(broken)
        with pytest.raises(cgkn.CGKNError, match="damaged"):
            cgkn.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format_version": 99}))
    with pytest.raises(cgkn.CGKNError, match="Upgrade cgkn"):
        cgkn.load(path)


def doctored(source, path, keys=(), value=None, entries=None):
    with zipfile.ZipFile(source) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    header = part = json.loads(contents["header.json"])
    for key in keys[:-1]:
        part = part[key]
    part.update(dict.fromkeys(keys[-1:], value))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (
            contents | {"header.json": json.dumps(header)} | (entries or {})
        ).items():
            archive.writestr(name, content)
    return path


RECIPE = ("models", "model", "recipe")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ((*RECIPE, "eta"), [40_000, 40_000]),
        ((*RECIPE, "autoencoder"), [1] * 100_000),
        ((*RECIPE, "latent"), 30_000),
        ((*RECIPE, "horizon"), 10**12),
        ((*RECIPE, "memory"), [1] * 20_000),
        (("models", "linear", "observed"), [str(i) for i in range(30_000)]),
        (("models", "model", "kind"), "other"),
        (("step", "size"), 0),
        (("step", "unit"), None),
        (("units",), None),
        (("climatology",), [1.0]),
    ],
)
def test_a_doctored_header_is_refused_before_anything_is_built(
    model, tmp_path, monkeypatch, version, keys, value
):
    source = ROOT / "tests/stored/model_format1.cgkn"
    if version == 2:
        model.save(source := tmp_path / "model")
        keys = ("schema", *keys) if keys == ("units",) else keys

    def small_only(*shape, empty=torch.empty, **options):
        if np.prod(shape) > 10**6:
            pytest.fail(f"An array of the shape {shape} was asked for.")
        return empty(*shape, **options)

    monkeypatch.setattr(torch, "empty", small_only)
    monkeypatch.setattr(torch, "zeros", partial(small_only, empty=torch.zeros))
    with pytest.raises(cgkn.CGKNError, match="damaged"):
        cgkn.load(doctored(source, tmp_path / "doctored", keys, value))


def test_an_array_that_claims_a_huge_shape_takes_no_memory(model, tmp_path):
    model.save(tmp_path / "model")
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    )
    path = doctored(
        tmp_path / "model", tmp_path / "doctored", entries={"model/scale.npy": claim.getvalue()}
    )
    tracemalloc.start()
    with pytest.raises(cgkn.CGKNError, match="shorter than its shape"):
        cgkn.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_a_migrated_model_can_be_saved_again(tmp_path):
    old, data = (
        cgkn.load(ROOT / "tests/stored/model_format1.cgkn"),
        ROOT / "tests/stored/result_format1.nc",
    )
    old.save(tmp_path / "model")
    xr.testing.assert_identical(
        cgkn.load(tmp_path / "model").assimilate(data), old.assimilate(data)
    )


@pytest.mark.parametrize("value", [None, "2", -1, True, [2.0]])
def test_a_doctored_constant_is_refused(model, tmp_path, value):
    model.save(tmp_path / "model")
    keys = "models", "model", "constants", "filter", "variance_ceiling"
    with pytest.raises(cgkn.CGKNError, match="damaged"):
        cgkn.load(doctored(tmp_path / "model", tmp_path / "doctored", keys, value))


def scaled(value):
    return tuple(2 * item for item in value) if isinstance(value, tuple) else 2 * value


@pytest.mark.parametrize(
    "name",
    [
        *("field_format2", "fixed_format3", "moving_format3"),
        *(f"{name}_format4" for name in ("sensors", "loop", "multiscale", "local")),
    ],
)
def test_no_constant_of_the_source_changes_what_a_stored_model_gives(name, monkeypatch, tmp_path):
    """The default of every stored constant is doubled, and every number in the modules of use."""
    stored = ROOT / "tests/stored"
    data = xr.open_datatree(stored / f"{name.split('_')[0]}_results_format1.nc")[
        "data"
    ].to_dataset()
    gappy = data.load().drop_isel(time=range(10, 16))
    cgkn.load(stored / f"{name}.cgkn").save(tmp_path / "model")

    def results(path):
        model = cgkn.load(path)
        inputs = data.assign_coords(time=data["time"] + (data["time"][3] - data["time"][0]))
        ahead = model.forecast(gappy, 3, inputs=inputs if model.inputs else None)
        found = [model.assimilate(gappy, smooth=smooth) for smooth in (False, True)] + [ahead]
        if model.observed:
            return found
        table = gappy.isel(time=slice(4)).to_dataframe().dropna().reset_index()
        curve = {"curve": lambda temp: np.exp(temp / 10)}
        curved = table.assign(curve=np.exp(table.pop("temp") / 10))
        areas = table.assign(temp=20.0, radius=3000)
        return [*found, model.assimilate([curved, areas], error=0.3, operators=curve)]

    before = results(tmp_path / "model")
    doubled = Constants._make(group._make(map(scaled, group)) for group in Constants())
    for group, kind in ((doubled, Constants), *((own, type(own)) for own in doubled)):
        monkeypatch.setattr(kind.__new__, "__defaults__", tuple(group))
    for module in [m for key, m in sys.modules.items() if key.startswith(PARTS_IN_USE)]:
        for key, value in [*vars(module).items()]:
            if key.isupper() and type(value) in (int, float) and key not in NOT_TUNABLE:
                monkeypatch.setattr(module, key, scaled(value))
    for path in (stored / f"{name}.cgkn", tmp_path / "model"):
        for found, expected in zip(results(path), before, strict=True):
            xr.testing.assert_allclose(found, expected, rtol=1e-6)

    keys = "models", "model", "constants", "band", "largest_square"
    changed = results(doctored(tmp_path / "model", tmp_path / "doctored", keys, 0.1))
    assert changed[0].equals(before[0]) == (name in ("field_format2", "multiscale_format4"))
