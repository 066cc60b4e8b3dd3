"""A snapshot copies a finished run's results to the folder that is committed."""

import shutil
from pathlib import Path

COPIED: tuple[str, ...] = ("scores.csv", "claims.csv", "provenance.json", "figures/*.png")
COPIED += ("tables/*.csv", "tables/*.md", "tables/*.tex")
# The optional targets' results stay in the snapshot until a run has new ones.
OPTIONAL: tuple[str, ...] = (
    "authors.csv",
    "benchmark.csv",
    "benchmark.png",
    "scaling.csv",
    "large_fields.csv",
    "local_grids.csv",
    "comparisons.csv",
    "demonstrations.csv",
    "guards.csv",
    "band_terms.csv",
    "paper/**/*.*",
)
OPTIONAL += ("tables/ablations.csv", "tables/ablations.md", "tables/ablations.tex")
OPTIONAL += ("figures/thermocline.png", "figures/turbulence.png", "paper_cost/*.csv")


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
    shutil.rmtree(snapshot, ignore_errors=True)
    staged.rename(snapshot)
