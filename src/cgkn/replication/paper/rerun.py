"""The record of the published recipe, which grows run by run: each training takes hours."""

import hashlib
import shutil
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cgkn.io.writing.atomic import writing
from cgkn.io.writing.results import write_csv
from cgkn.replication.evaluation.draws import Key
from cgkn.replication.evaluation.equations import Equations
from cgkn.replication.evaluation.scores import KEY, in_order, read_scores
from cgkn.replication.paper.claims import LEARNED, check_claims
from cgkn.replication.paper.published import EXPERIMENTS
from cgkn.replication.result_files import write_results
from cgkn.scoring.metrics import RESAMPLES


def unpaired_draws(scores: pd.DataFrame) -> dict[Key, np.ndarray]:
    """Of an earlier run only the intervals are left. Without the pairing, verdicts are cautious."""
    rng = np.random.default_rng(0)
    return {
        (s.experiment, s.model, s.metric): s.value
        + (s.high - s.low) / (2 * ndtri(0.975)) * rng.standard_normal(RESAMPLES)
        for s in scores.itertuples()
    }


def _changed_experiments(scores: pd.DataFrame, earlier: pd.DataFrame) -> set[str]:
    """The experiments in which a learned model is new, or has a new error."""
    errors = scores[scores["model"].isin(LEARNED) & scores["metric"].isin(["forecast", "da"])]
    both = errors.merge(earlier, "left", KEY, suffixes=("", "_before"))
    same = np.isclose(both["value"], both["value_before"], equal_nan=True)
    return {*both["experiment"][~same]}


def with_earlier_runs(
    scores: pd.DataFrame,
    draws: Mapping[Key, np.ndarray],
    equations: Mapping[str, Equations],
    earlier_scores: pd.DataFrame,
    earlier_claims: pd.DataFrame,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores and the claims of this run, and of the models that only earlier runs have.

    A ranking keeps its verdict, which came from paired draws, until one of its errors changes.
    """
    models = ["experiment", "model"]
    renewed = earlier_scores.set_index(models).index.isin(scores.set_index(models).index)
    kept = earlier_scores[~renewed]
    merged = in_order(pd.concat([kept, scores]) if len(kept) else scores, EXPERIMENTS)
    claims = check_claims(merged, unpaired_draws(kept) | dict(draws), equations=equations)
    claims, earlier = (table.set_index("statement") for table in (claims, earlier_claims))
    unchanged = {*EXPERIMENTS} - _changed_experiments(scores, earlier_scores)
    claims.update(
        earlier[[statement.partition(",")[0] in unchanged for statement in earlier.index]]
    )
    only_earlier = earlier.loc[~earlier.index.isin(claims.index), claims.columns]
    return merged, pd.concat([claims, only_earlier]).reset_index()


def add_run(
    folder: Path,
    scores: pd.DataFrame,
    draws: Mapping[Key, np.ndarray],
    equations: Mapping[str, Equations],
    provenance: Path,
) -> None:
    """Merge a run into the record in that `folder`. Each row names its run's `provenance` file."""
    name = f"provenance_{hashlib.sha256(provenance.read_bytes()).hexdigest()[:12]}.json"
    scores = scores.assign(provenance=name)
    if (folder / "scores.csv").exists():
        earlier = read_scores(folder / "scores.csv"), pd.read_csv(folder / "claims.csv")
        scores, claims = with_earlier_runs(scores, draws, equations, *earlier)
    else:
        claims = check_claims(scores, draws, equations=equations)
    with writing(folder / name) as partial:
        shutil.copyfile(provenance, partial)
    write_csv(scores, folder / "scores.csv")
    write_results(claims, folder / "claims.csv")
    for path in folder.glob("provenance*.json"):
        if path.name not in {*scores["provenance"]}:
            path.unlink()
