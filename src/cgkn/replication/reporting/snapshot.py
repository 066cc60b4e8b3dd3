"""Copying a finished run's results to the folder that is committed."""

import json
import shutil
from pathlib import Path

COPIED = ("scores.csv", "claims.csv", "provenance.json", "tables/*.*", "figures/*.png")
# The optional targets' results stay in the snapshot until a run has new ones.
OPTIONAL: tuple[str, ...] = (
    "authors.csv",
    "benchmark.*",
    "scaling.csv",
    "large_fields.csv",
    "comparisons.csv",
    "demonstrations.csv",
    "guards.csv",
    "paper/*.*",
    "provenance_*.json",
)
OPTIONAL += ("tables/ablations.*", "figures/thermocline.png", "paper_cost/*.csv")


def _keep_provenance(snapshot: Path, staged: Path) -> None:
    """The published recipe's scores outlive their run, so the record of that run stays too."""
    if (path := snapshot / "provenance.json").exists():
        facts = json.loads(path.read_text())
        if facts["config"]["preset"] == "paper":
            shutil.copyfile(path, staged / f"provenance_{facts['commit']}.json")


def take_snapshot(run: Path, snapshot: Path) -> None:
    """The old snapshot stays until the new one is complete."""
    staged = snapshot.with_name(f".{snapshot.name}.partial")
    shutil.rmtree(staged, ignore_errors=True)
    for folder, patterns in ((snapshot, OPTIONAL), (run, COPIED + OPTIONAL)):
        for path in (
            p for pattern in patterns for p in folder.glob(pattern) if p.suffix != ".partial"
        ):
            copy = staged / path.relative_to(folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
    _keep_provenance(snapshot, staged)
    shutil.rmtree(snapshot, ignore_errors=True)
    staged.rename(snapshot)
