"""The comparison's results, gathered and as a table."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping

import pandas as pd

from cgkn.replication.paper.tables import NOTHING, Table, digits

COLUMNS = ["case", "method", "seed", "da", "low", "high", "seconds", "da_seconds", "coverage"]
COLUMNS += ["crps", "forecast", "linear_forecast", "rows", "fitted_by", "networks_kept"]
CLASSES = ("clear", "edge", "deep")
COLUMNS += ["development", "absent", *CLASSES, *(f"{name}_coverage" for name in CLASSES)]
METHODS = {
    "cgkn": "CGKN",
    "ridge": "Ridge",
    "lstm": "LSTM",
    "learned_enkf": "Learned EnKF",
    "paper_ring": "Paper's ring",
    "interpolation": "Interpolation",
    "neighbours": "Neighbours",
    "dineof": "DINEOF",
    "true": "True EnKF",
}
NETWORKS = ("lstm", "learned_enkf", "paper_ring")
CASE_NOTES = {
    "lorenz63_dapper": "lorenz63_dapper is scored as in DAPPER: the mean over time of each row's "
    "RMS error, in the system's units. DAPPER records 1.04 for 3D-Var, 0.54 to 0.60 for EnKFs, "
    "0.31 for the iEnKS and 0.27 for a particle filter. All of those have the true equations. CGKN "
    "has none, but trains on true states.",
    "lorenz96_dapper": "The two lorenz96 cases are scored in that way too. For lorenz96_dapper, "
    "DAPPER records 0.41 for 3D-Var, 0.24 for the extended Kalman filter and 0.18 for an EnKF.",
    "kolmogorov": "In kolmogorov and basin, a field's error and spread are pooled over its cells.",
    "era5_clouds_30": "From era5_clouds_30 to us_late_station, the score is the RMS error of the "
    "hidden values, in the data's units.",
    "aqi36": "aqi36 is scored by the mean absolute error of the hidden values, in µg/m³.",
}


def read_comparisons(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Files from before there were several seeds hold seed 0 of the development cases."""
    results = pd.read_csv(path, dtype=dict.fromkeys(["case", "method", "absent"], str))
    lacking = {k: v for k, v in {"seed": 0, "development": True}.items() if k not in results}
    return results.assign(**lacking)


def gather_comparisons(
    paths: Iterable[str], absent: Mapping[str, str], development: Collection[str]
) -> pd.DataFrame:
    """A row for each case, method and seed. `development` names the cases that shaped defaults.

    `absent` names each case that was left out, and its missing file. Every row repeats that.
    """
    results = pd.concat(map(read_comparisons, paths))
    left_out = "; ".join(f"{case} ({file})" for case, file in absent.items())
    marked = results.assign(absent=left_out, development=results["case"].isin(development))
    return marked.reindex(columns=COLUMNS)


def medians(results: pd.DataFrame) -> pd.DataFrame:
    """Give the median over the seeds, by case and method."""
    return results.groupby(["case", "method"], sort=False).median(numeric_only=True)


def _notes(results: pd.DataFrame) -> Iterator[str]:
    seeds = results.groupby("case", sort=False)["seed"].nunique()
    for count, cases in seeds[seeds > 1].groupby(seeds):
        where = "" if len(cases) == len(seeds) else f" in {', '.join(cases.index)}"
        yield f"Each figure of a trained network{where} is the median of {count} seeds."
    if results["development"].any():
        yield "† A development case: the defaults of cgkn.fit were chosen with it in view."
    for case, rows in medians(results)["rows"].groupby("case", sort=False):
        if rows.min() < rows.max():
            yield f"{case}: the true model's filter is scored on the first {rows.min():.0f} rows."
    yield from (note for case, note in CASE_NOTES.items() if case in {*results["case"]})
    if isinstance(absent := results["absent"].iloc[0], str) and absent:
        yield f"Left out, because their third-party files are absent: {absent}."


def _what_was_fitted(fits: pd.DataFrame) -> str:
    """The method and the share of the networks that it kept, for each seed where those differ."""
    words = []
    for method, kept in fits.reindex(columns=["fitted_by", "networks_kept"]).itertuples(False):
        share = "only its linear model" if kept == 0 else f"{kept:.0%} of its networks"
        words.append(
            NOTHING if pd.isna(method) else method if pd.isna(kept) else f"{method}, {share}"
        )
    return " or ".join(dict.fromkeys(words))


def comparison_table(results: pd.DataFrame) -> Table:
    """Give CGKN's DA error in each case and what it turned out to be, and then its peers' errors.

    Those without equations come best first. A network has the seconds that its fit took.
    """
    rows = []
    for case, group in medians(results).groupby("case", sort=False):
        own = group.droplevel("case")
        ours, peers = own.loc["cgkn"], own.drop(["cgkn", "true"], errors="ignore").sort_values("da")
        rivals = (
            f"{METHODS[name]} {digits(peer.da)}" + f" ({peer.seconds:.0f} s)" * (name in NETWORKS)
            for name, peer in peers.iterrows()
        )
        rows.append(
            [
                f"{case}{' †' if ours['development'] else ''}",
                _what_was_fitted(
                    results[(results["case"] == case) & (results["method"] == "cgkn")]
                ),
                f"{digits(ours['da'])} ({digits(ours['low'])}–{digits(ours['high'])})",
                f"{ours['coverage']:.1%}",
                f"{ours['seconds']:.0f}",
                ", ".join(rivals) or NOTHING,
                digits(own.loc["true", "da"]) if "true" in own.index else NOTHING,
            ]
        )
    header = ["Case", "What CGKN is here", "Its error", "Its coverage", "Seconds to fit"]
    return Table([*header, "Peers, best first", METHODS["true"]], rows, [*_notes(results)])


def classes_table(results: pd.DataFrame) -> Table:
    """Give the RMS error and the coverage of each class of cell, in the cases that have them."""
    rows = []
    for (case, method), own in medians(results).dropna(subset="deep").iterrows():
        cells = [f"{digits(own[name])} ({own[f'{name}_coverage']:.0%})" for name in CLASSES]
        rows.append([case, METHODS[method], *cells])
    return Table(["Case", "Method", "Clear", "At a cloud's edge", "Deep under cloud"], rows, [])
