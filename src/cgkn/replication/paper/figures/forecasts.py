"""Forecasts for a figure. They are made as it is drawn, so that any window can be shown."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.filters.forecasts import forecast_paths
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.paper.figures.results import Window, rows_in
from cgkn.storage.model_file import load_model

MOST_FORECASTS = 2500


def forecasts_ahead(
    data: str, models: Mapping[str, str], window: Window, lead: int, every: int = 1
) -> dict[str, pd.DataFrame]:
    """Give each model's and persistence's forecasts from `lead` rows before the window's times.

    `data` is the test file. The times are its rows at multiples of `every`, or of more in a long
    window.
    """
    fitted = {name: load_model(path).model for name, path in models.items()}
    record = load_record(data, next(iter(fitted.values())).spec.observed)
    rows = rows_in(record.times, window)
    every *= 1 + (rows.stop - rows.start) // (every * MOST_FORECASTS + 2)
    targets = np.arange(max(rows.start, lead), rows.stop)
    targets = targets[targets % every == 0]
    if len(targets) < 2:
        raise CGKNError(
            f"No forecast {lead} rows ahead reaches the window {window}. Let it end later."
        )
    paths = {
        name: forecast_paths(model, record.values, targets - lead, 1, lead)[:, -1]
        for name, model in fitted.items()
    }
    paths["persistence"] = record.values[targets - lead]
    return {
        name: pd.DataFrame(path, record.times[targets], record.names)
        for name, path in paths.items()
    }
