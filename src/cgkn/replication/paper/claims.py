"""The paper's claims, each judged by a paired bootstrap on the experiments that were run."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.replication.evaluation.draws import Key
from cgkn.replication.evaluation.equations import Equations
from cgkn.replication.paper.labels import MODEL_LABELS
from cgkn.replication.paper.published import EXPERIMENTS, PUBLISHED
from cgkn.replication.paper.tables import digits

LEARNED = ("cgkn", "koopnet", "cgreg", "dnn")
ERRORS = {"forecast": "forecast", "da": "DA"}
# The paper gives no threshold for "not sensitive". Its own forecast errors differ by 5 %.
INSENSITIVE_WITHIN = 0.10
# Nor does it for "comparable". Its own errors are up to 1.45 times the true model's.
COMPARABLE_WITHIN = 1.5
# The experiments of its main text.
MAIN = ("psbse_x", "lorenz96", "enso")
# PSBSE's terms but for y z, which is not linear in the hidden variables.
PSBSE_TERMS = {"x": ("x", "x y"), "y": ("y", "x²", "x z"), "z": ("z", "x y")}
HOLDS, FAILS, TOO_CLOSE = "holds", "does not hold", "too close to call"
HOLDS_SO_FAR, NOT_RUN = "holds where run", "not run"
RIVALS = {"enkbf": "the true model", "dnn_enkbf": "the trained DNN"}
CONFIDENCE = 0.975
# Times within this factor of each other are too close to call.
TIMING_NOISE = 1.2
_Values = Mapping[Key, float]
_Draws = Mapping[Key, np.ndarray | float]


class Claim(NamedTuple):
    statement: str
    verdict: str
    evidence: str


def is_below(first: np.ndarray | float, second: np.ndarray | float) -> str:
    """Say if the 95 % interval of second − first, from paired draws, is above or below zero."""
    if np.mean(first < second) >= CONFIDENCE:
        return HOLDS
    return FAILS if np.mean(first > second) >= CONFIDENCE else TOO_CLOSE


def all_of(verdicts: Iterable[str]) -> str:
    found = {*verdicts}
    if FAILS in found:
        return FAILS
    if TOO_CLOSE in found:
        return TOO_CLOSE
    if found == {NOT_RUN}:
        return NOT_RUN
    return HOLDS if found == {HOLDS} else HOLDS_SO_FAR


def _ranking(values: _Values, experiment: str, metric: str) -> list[str]:
    """Best first. A diverged filter comes last."""
    models = [model for model in LEARNED if (experiment, model, metric) in values]
    return sorted(models, key=lambda m: np.nan_to_num(values[experiment, m, metric], nan=math.inf))


def _rankings(values: _Values, draws: _Draws, run: Sequence[str]) -> Iterator[Claim]:
    for experiment in run:
        for metric, label in ERRORS.items():
            theirs, ours = (_ranking(source, experiment, metric) for source in (PUBLISHED, values))
            verdict = all_of(
                is_below(draws[experiment, first, metric], draws[experiment, second, metric])
                if first in ours and second in ours
                else NOT_RUN
                for first, second in combinations(theirs, 2)
            )
            errors = [values[experiment, model, metric] for model in ours]
            evidence = " < ".join(
                f"{MODEL_LABELS[model]} {'diverged' if math.isnan(error) else digits(error)}"
                for model, error in zip(ours, errors, strict=True)
            )
            order = " < ".join(MODEL_LABELS[model] for model in theirs)
            yield Claim(f"{experiment}, {label} error: {order}", verdict, evidence)


def _lowest_da(draws: _Draws, run: Sequence[str]) -> Claim:
    verdicts = {
        name: all_of(
            is_below(draws[name, "cgkn", "da"], draws[name, rival, "da"])
            if (name, rival, "da") in draws
            else NOT_RUN
            for rival in ("koopnet", "cgreg")
        )
        if name in run
        else NOT_RUN
        for name in EXPERIMENTS
    }
    words = {HOLDS: "lowest in", HOLDS_SO_FAR: "lowest so far in", TOO_CLOSE: "tied in"}
    words |= {FAILS: "beaten in", NOT_RUN: "not run on"}
    evidence = "; ".join(
        f"{word} {', '.join(name for name in verdicts if verdicts[name] == verdict)}"
        for verdict, word in words.items()
        if verdict in verdicts.values()
    )
    statement = "CGKN has the lowest DA error of the learned models in every experiment"
    return Claim(statement, all_of(verdicts.values()), evidence)


def _divergence(scores: pd.DataFrame) -> Claim:
    score = scores.set_index(["experiment", "model", "metric"]).loc["enso", "cgreg", "da"]
    statement = "CG-Reg's filter diverges on ENSO"
    if math.isnan(score["value"]):
        return Claim(statement, HOLDS, str(score["note"]))
    return Claim(statement, FAILS, f"DA error {digits(score['value'])}")


def _lead_skill(values: _Values, draws: _Draws) -> Claim:
    skill, still = (("enso", model, "lead_correlation") for model in ("cgkn", "persistence"))
    # A forecast that blew up has no skill, where a filter that did has an infinite error.
    ours = draws[skill] if math.isfinite(values[skill]) else -math.inf
    return Claim(
        "CGKN's 12-month forecast of T_E has a correlation above 0.5, and beats persistence",
        all_of([is_below(0.5, ours), is_below(draws[still], ours)]),
        f"CGKN {values[skill]:.2f}, persistence {values[still]:.2f}",
    )


def _insensitivity(values: _Values, draws: _Draws, metric: str) -> Claim:
    keys = {name: (f"psbse_{name}", "cgkn", metric) for name in "xyz"}
    pairs = permutations(keys.values(), 2)
    return Claim(
        f"On PSBSE, CGKN's {ERRORS[metric]} error is insensitive to the observed variable "
        f"(within {INSENSITIVE_WITHIN:.0%})",
        all_of(is_below(draws[a], draws[b] * (1 + INSENSITIVE_WITHIN)) for a, b in pairs),
        ", ".join(f"{name} {digits(values[key])}" for name, key in keys.items()),
    )


def _comparable(values: _Values, draws: _Draws) -> Claim:
    """It is judged on the errors that the paper gives for the true model."""
    verdicts, ratios = [], []
    for name, metric in product(MAIN, ERRORS):
        ours, true = ((name, model, metric) for model in ("cgkn", "true"))
        if ours in values and true in values and true in PUBLISHED:
            verdicts.append(is_below(draws[ours], COMPARABLE_WITHIN * draws[true]))
            ratios.append(f"{name} {ERRORS[metric]} {values[ours] / values[true]:.2f}")
        elif true in PUBLISHED:
            verdicts.append(NOT_RUN)
    return Claim(
        f"CGKN's errors are comparable to the true model's (at most {COMPARABLE_WITHIN} times)",
        all_of(verdicts),
        ", ".join(ratios),
    )


def _band_covers(values: _Values, draws: _Draws) -> Claim:
    keys = [(name, "cgkn", "coverage_paper_band") for name in MAIN]
    shares = ", ".join(f"{key[0]} {values[key]:.0%}" for key in keys if key in values)
    return Claim(
        "CGKN's band of two standard deviations, from the residual net, covers most of the truth",
        # The draws of a band that is not a number are infinite, and must not count as high.
        all_of(is_below(np.abs(1 - draws[key]), 0.5) if key in values else NOT_RUN for key in keys),
        f"{shares}; a Gaussian's would cover 95%",
    )


def _finds_the_terms(found: Equations) -> Claim:
    true = [(variable, term) for variable, terms in PSBSE_TERMS.items() for term in terms]
    missed = [f"{term} in d{name}/dt" for name, term in true if term not in found[name]]
    evidence = f"it finds {len(true) - len(missed)} of the {len(true)}"
    return Claim(
        "On PSBSE with x observed, CG-Reg finds every true term but y z",
        FAILS if missed else HOLDS,
        f"{evidence}, and misses {', '.join(missed)}" if missed else evidence,
    )


def _efficiency(scaling: pd.DataFrame) -> Iterator[Claim]:
    seconds = scaling.set_index(["case", "method"])["seconds"]
    for (case, rival), theirs in seconds.items():
        if rival not in RIVALS:
            continue
        ours = seconds[case, "cgkn"]
        ratio = f"{digits(max(ours / theirs, theirs / ours))} times as " + (
            "fast" if ours < theirs else "slow"
        )
        yield Claim(
            f"{case}: CGKN assimilates, with its band, in less time than a 100-member EnKBF "
            f"with {RIVALS[rival]}",
            is_below(ours * np.array([1 / TIMING_NOISE, TIMING_NOISE]), theirs),
            f"CGKN {digits(ours)} s, EnKBF {digits(theirs)} s: CGKN is {ratio}",
        )


def check_claims(
    scores: pd.DataFrame,
    resampled: _Draws,
    scaling: pd.DataFrame | None = None,
    equations: Mapping[str, Equations] | None = None,
) -> pd.DataFrame:
    """A row for each claim that the scores bear on. `resampled` has their paired draws.

    The claim of efficiency needs the benchmark's table of `scaling`, and that about CG-Reg's terms
    its `equations`.
    """
    values = {(s.experiment, s.model, s.metric): s.value for s in scores.itertuples()}
    diverged = {key: math.inf for key, value in values.items() if math.isnan(value)}
    draws = {**resampled, **diverged}
    run = [name for name in EXPERIMENTS if (name, "cgkn", "da") in values]
    claims = [_lowest_da(draws, run), _comparable(values, draws), _band_covers(values, draws)]
    if equations and "psbse_x" in equations:
        claims.append(_finds_the_terms(equations["psbse_x"]))
    if ("enso", "cgreg", "da") in values:
        claims.append(_divergence(scores))
    if {("enso", model, "lead_correlation") for model in ("cgkn", "persistence")} <= {*values}:
        claims.append(_lead_skill(values, draws))
    if {"psbse_x", "psbse_y", "psbse_z"} <= {*run}:
        claims += [_insensitivity(values, draws, metric) for metric in ERRORS]
    claims += [] if scaling is None else _efficiency(scaling)
    return pd.DataFrame([*claims, *_rankings(values, draws, run)])


def beside_published(claims: pd.DataFrame, published: pd.DataFrame | None) -> pd.DataFrame:
    """Add the `published_verdict` and `published_evidence` of the paper's own recipe."""
    columns = list(Claim._fields)
    theirs = pd.DataFrame(columns=columns) if published is None else published[columns]
    both = claims[columns].join(theirs.set_index("statement").add_prefix("published_"), "statement")
    return both.fillna({"published_verdict": NOT_RUN, "published_evidence": ""})
