"""This measures the command line on a field that is larger than its memory."""

import multiprocessing
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from cgkn.cli import main
from cgkn.errors import CGKNError
from cgkn.replication.benchmarks.meters import peak_mb, timed

FILES, ROWS_A_FILE, GRID = (3, 6, 12), 500, (250, 400)
PATTERNS, SENSORS, PERSISTENCE, NOISE = 20, 16, 0.9, 0.2


def _write_field(folder: Path, files: int, rows: int, grid: tuple[int, int]) -> list[Path]:
    """Daily waves with red amplitudes and white noise, on most of a globe, in float32."""
    rng = np.random.default_rng(0)
    lat, lon = np.linspace(-80, 80, grid[0]), np.linspace(0, 360, grid[1], endpoint=False)
    k, m = rng.integers(1, 7, (2, PATTERNS, 1, 1))
    phases = rng.uniform(0, 2 * np.pi, (PATTERNS, 1, 1))
    waves = np.cos(k * np.radians(lon) + 2 * m * np.radians(lat)[:, None] + phases)
    kicks = rng.standard_normal((files * rows, PATTERNS)) / np.arange(1, 1 + PATTERNS)
    amplitudes = lfilter([1], [1, -PERSISTENCE], kicks, axis=0)
    days = pd.date_range("2000", periods=files * rows)
    paths = [folder / f"part_{number:02}.nc" for number in range(files)]
    for number, path in enumerate(paths):
        own = slice(number * rows, (number + 1) * rows)
        values = np.tensordot(amplitudes[own].astype("f4"), waves.astype("f4"), 1)
        values += NOISE * rng.standard_normal(values.shape, "f4")
        field = xr.DataArray(values, {"time": days[own], "lat": lat, "lon": lon}, name="u")
        field.to_netcdf(path)
    return paths


def _run_command(words: Sequence[str]) -> dict[str, float]:
    import cgkn.api.fitting  # noqa: F401  (Loading PyTorch is no part of the time.)

    seconds, status = timed(lambda: main(words))
    if status:
        raise CGKNError(f"cgkn {words[0]} failed in the benchmark. The lines above say why.")
    return {"seconds": seconds, "peak_mb": peak_mb()}


def time_large_fields(
    counts: Sequence[int] = FILES,
    rows: int = ROWS_A_FILE,
    grid: tuple[int, int] = GRID,
    settings: Sequence[str] = (),
) -> pd.DataFrame:
    """A row for each command on each count of files. Each runs in a new process."""
    found = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths = _write_field(folder, max(counts), rows, grid)
        sensors, model = folder / "sensors.nc", folder / "model.cgkn"
        commands: dict[str, list[object]] = {
            "sensors": ["--count", SENSORS, "-o", sensors],
            "fit": [sensors, "--observed", "sensor_*", "-o", model, *settings],
        }
        for count in counts:
            size = {"files": count, "gb": sum(p.stat().st_size for p in paths[:count]) / 1e9}
            for command, rest in commands.items():
                words = [*map(str, [command, *paths[:count], *rest, "--field", "u"])]
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    found.append({"command": command} | size | pool.apply(_run_command, (words,)))
    return pd.DataFrame(found)
