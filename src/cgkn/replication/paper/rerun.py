"""The record of the published recipe, which grows: its experiments take hours to days each."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cgkn.replication.evaluation.draws import Key
from cgkn.replication.evaluation.scores import in_order
from cgkn.replication.paper.claims import check_claims
from cgkn.replication.paper.published import EXPERIMENTS
from cgkn.scoring.metrics import RESAMPLES


def _unpaired_draws(scores: pd.DataFrame) -> dict[Key, np.ndarray]:
    """Of an earlier run only the intervals are left. Without the pairing, verdicts are cautious."""
    rng = np.random.default_rng(0)
    return {
        (s.experiment, s.model, s.metric): s.value
        + (s.high - s.low) / (2 * ndtri(0.975)) * rng.standard_normal(RESAMPLES)
        for s in scores.itertuples()
    }


def with_earlier_runs(
    scores: pd.DataFrame,
    draws: Mapping[Key, np.ndarray],
    earlier_scores: pd.DataFrame,
    earlier_claims: pd.DataFrame,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores and the claims of this run, and of the experiments that only earlier runs have.

    A claim about one of those alone keeps its verdict.
    """
    kept = earlier_scores[~earlier_scores["experiment"].isin(scores["experiment"])]
    merged = in_order(pd.concat([kept, scores]) if len(kept) else scores, EXPERIMENTS)
    claims = check_claims(merged, _unpaired_draws(kept) | dict(draws)).set_index("statement")
    alone = earlier_claims["statement"].str.partition(",")[0].isin(kept["experiment"])
    claims.update(earlier_claims[alone].set_index("statement"))
    return merged, claims.reset_index()
