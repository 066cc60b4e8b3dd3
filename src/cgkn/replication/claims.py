"""The paper's claims, each put as a test on the scores."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from cgkn.labels import MODEL_LABELS
from cgkn.replication.published import EXPERIMENTS, PUBLISHED
from cgkn.replication.tables import digits

LEARNED = ("cgkn", "koopnet", "cgreg", "dnn")
# The paper gives no threshold for "not sensitive". Its own forecast errors differ by 5 %.
INSENSITIVE_WITHIN = 0.10
_Values = dict[tuple[str, str, str], float]


class Claim(NamedTuple):
    statement: str
    holds: bool
    evidence: str


def _ranking(values: _Values, experiment: str, metric: str) -> list[str]:
    """Best first. A diverged filter comes last."""
    errors = {
        m: values[experiment, m, metric] for m in LEARNED if (experiment, m, metric) in values
    }
    return sorted(
        errors, key=lambda model: math.inf if math.isnan(errors[model]) else errors[model]
    )


def _rankings(values: _Values) -> Iterator[Claim]:
    for experiment in EXPERIMENTS:
        for metric, label in (("forecast", "forecast"), ("da", "DA")):
            theirs, ours = (_ranking(source, experiment, metric) for source in (PUBLISHED, values))
            errors = [values[experiment, model, metric] for model in ours]
            evidence = " < ".join(
                f"{MODEL_LABELS[model]} {'diverged' if math.isnan(error) else digits(error)}"
                for model, error in zip(ours, errors, strict=True)
            )
            order = " < ".join(MODEL_LABELS[model] for model in theirs)
            yield Claim(f"{experiment}, {label} error: {order}", ours == theirs, evidence)


def check_claims(scores: pd.DataFrame) -> list[Claim]:
    values = {(s.experiment, s.model, s.metric): s.value for s in scores.itertuples()}
    notes = {(s.experiment, s.model, s.metric): s.note for s in scores.itertuples()}
    best = [e for e in EXPERIMENTS if _ranking(values, e, "da")[0] == "cgkn"]
    regression = values["enso", "cgreg", "da"]
    skill, still = (values["enso", model, "lead_correlation"] for model in ("cgkn", "persistence"))
    claims = [
        Claim(
            "CGKN has the lowest DA error of the learned models in every experiment",
            len(best) == len(EXPERIMENTS),
            f"lowest in {', '.join(best) or 'none'}",
        ),
        Claim(
            "CG-Reg's filter diverges on ENSO",
            math.isnan(regression),
            str(notes["enso", "cgreg", "da"])
            if math.isnan(regression)
            else f"DA error {digits(regression)}",
        ),
        Claim(
            "CGKN's 12-month forecast of T_E has a correlation above 0.5, and beats persistence",
            skill > 0.5 and skill > still,
            f"CGKN {skill:.2f}, persistence {still:.2f}",
        ),
    ]
    for metric, label in (("forecast", "forecast"), ("da", "DA")):
        errors = [values[f"psbse_{name}", "cgkn", metric] for name in "xyz"]
        claims.append(
            Claim(
                f"On PSBSE, CGKN's {label} error is insensitive to the observed variable "
                f"(within {INSENSITIVE_WITHIN:.0%})",
                all(error <= min(errors) * (1 + INSENSITIVE_WITHIN) for error in errors),
                ", ".join(f"{name} {digits(e)}" for name, e in zip("xyz", errors, strict=True)),
            )
        )
    return [*claims, *_rankings(values)]
