import io
import json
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
