"""A report says what a fit did. It is stored with the model, and read by people."""

import html
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from cgkn.io.description import printable

LINEAR_ONLY = (
    "The result is just the linear model: on the validation rows, the networks added nothing that "
    "could be told from chance."
)
SCORES_NOTE = (
    "Errors are NRMSEs. Coverage is the share of the truth within two standard deviations. These "
    "rows also chose the model and any scale of its band, so check it on new data with score."
)


class StepsTaken(NamedTuple):
    """One run of the optimiser: its `steps`, of those `planned`, and why it `stopped`."""

    stage: str
    steps: int
    planned: int
    stopped: str


class Loss(NamedTuple):
    """A point of a loss curve: a weighted `term` of the loss, or the "validation" error."""

    stage: str
    step: int
    term: str
    value: float


@dataclass(frozen=True, repr=False)
class Report:
    """It says what `fit` did. Print it, or leave it as the last line of a notebook's cell.

    method, reason   the method's name, and why it was used
    stages           each run of the optimiser, with `stage`, `steps`, `planned` and `stopped`
    networks_kept    the share that was kept of what the networks add to a linear model, where
                     0 means that the result is that model; None if the method has no such model
    validation       by model and metric, the scores on the validation rows; `scores` is its table
    notes            anything else worth knowing, such as a setting that was not used
    trusted_leads    a forecast is the model's own up to the first lead, and climatology from the
                     second on; None if it never goes over to that
    """

    method: str
    reason: str
    stages: tuple[StepsTaken, ...] = ()
    networks_kept: float | None = None
    validation: dict[str, dict[str, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    trusted_leads: tuple[int, int] | None = None

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Report":
        """Take the fields as JSON holds them. Anything of a wrong type raises an error."""
        kept, leads = stored["networks_kept"], stored.get("trusted_leads")
        return cls(
            str(stored["method"]),
            str(stored["reason"]),
            tuple(StepsTaken(str(a), int(b), int(c), str(d)) for a, b, c, d in stored["stages"]),
            None if kept is None else float(kept),
            {
                name: {metric: float(value) for metric, value in scores.items()}
                for name, scores in stored["validation"].items()
            },
            tuple(map(str, stored["notes"])),
            leads and (int(leads[0]), int(leads[1])),
        )

    @property
    def steps(self) -> int:
        """The optimiser's steps in all the stages."""
        return sum(stage.steps for stage in self.stages)

    @property
    def is_linear(self) -> bool:
        return self.networks_kept == 0

    @property
    def scores(self) -> pd.DataFrame:
        """The scores on the validation rows, with a row for the model and for each baseline."""
        rows = pd.DataFrame([*self.validation.values()], [*self.validation])
        return rows.reindex(columns=["da", "forecast", "coverage"]).rename_axis("model")

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("method", f"{self.method}: {self.reason}")]
        facts += [(s.stage, f"{s.steps} of {s.planned} steps; {s.stopped}") for s in self.stages]
        if self.is_linear:
            facts.append(("networks", LINEAR_ONLY))
        elif self.networks_kept is not None:
            kept = f"{self.networks_kept:.0%} of what they add to the linear model is kept"
            facts.append(("networks", kept))
        if self.trusted_leads:
            damped = "they go over to climatology from lead {} to lead {}"
            facts.append(("forecasts", damped.format(*self.trusted_leads)))
        return facts + [("note", note) for note in self.notes]

    def __repr__(self) -> str:
        facts = [(printable(label), printable(text)) for label, text in self._facts()]
        margin = 2 + max(len(label) for label, _ in facts)
        lines = [
            textwrap.fill(
                text, 96, initial_indent=label.ljust(margin), subsequent_indent=" " * margin
            )
            for label, text in facts
        ]
        if self.validation:
            table = self.scores.rename(printable).rename_axis(None)
            lines += [
                "",
                "On the validation rows:",
                table.to_string(na_rep="-", float_format="%.3g"),
            ]
            lines.append(textwrap.fill(SCORES_NOTE, 96))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._facts()
        )
        if not self.validation:
            return f"<table>{rows}</table>"
        scores = self.scores.rename_axis(None).to_html(na_rep="–", float_format="%.3g", border=0)
        return f"<table>{rows}</table><p>On the validation rows:</p>{scores}<p>{SCORES_NOTE}</p>"
