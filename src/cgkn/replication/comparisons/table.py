"""The comparison's results, gathered and as a table."""

import os
from collections.abc import Iterable, Mapping

import pandas as pd

from cgkn.replication.tables import NOTHING, Table, digits

COLUMNS = ["case", "method", "da", "low", "high", "seconds", "coverage", "forecast"]
COLUMNS += ["linear_forecast", "rows", "absent"]
METHODS = {"cgkn": "CGKN", "ridge": "Ridge", "lstm": "LSTM", "true": "Ensemble filter"}
DAPPER_NOTE = (
    "lorenz63_dapper is scored as in DAPPER: the mean over time of each row's RMS error, in the "
    "system's units. DAPPER records 1.04 for 3D-Var, 0.54 to 0.60 for EnKFs, 0.31 for the iEnKS "
    "and 0.27 for a particle filter. All of those have the true equations. CGKN has none, but "
    "trains on true states."
)


def read_comparisons(path: str | os.PathLike[str]) -> pd.DataFrame:
    return pd.read_csv(path, dtype=dict.fromkeys(["case", "method", "absent"], str))


def gather_comparisons(paths: Iterable[str], absent: Mapping[str, str]) -> pd.DataFrame:
    """`absent` names each case that was left out, and its missing file. Every row repeats that."""
    left_out = "; ".join(f"{case} ({file})" for case, file in absent.items())
    return pd.concat(map(read_comparisons, paths)).assign(absent=left_out).reindex(columns=COLUMNS)


def comparison_table(results: pd.DataFrame) -> Table:
    header = ["Case", *METHODS.values(), "CGKN's coverage", "Seconds to fit, CGKN", "LSTM"]
    rows, notes = [], []
    for case, group in results.groupby("case", sort=False):
        own = group.set_index("method")
        errors = [digits(own.loc[m, "da"]) if m in own.index else NOTHING for m in METHODS]
        ours = own.loc["cgkn"]
        errors[0] += f" ({digits(ours['low'])}–{digits(ours['high'])})"
        seconds = [f"{own.loc[method, 'seconds']:.0f}" for method in ("cgkn", "lstm")]
        rows.append([str(case), *errors, f"{ours['coverage']:.1%}", *seconds])
        if "true" in own.index and own.loc["true", "rows"] < ours["rows"]:
            scored = own.loc["true", "rows"]
            notes.append(f"{case}: the ensemble filter is scored on the first {scored} rows.")
    notes += [DAPPER_NOTE] * ("lorenz63_dapper" in {*results["case"]})
    if isinstance(absent := results["absent"].iloc[0], str) and absent:
        notes.append(f"Left out, because their third-party files are absent: {absent}.")
    return Table(header, rows, notes)
