"""Copying a finished run's results to the folder that is committed."""

import shutil
from pathlib import Path

PATTERNS = (
    "scores.csv",
    "provenance.json",
    "tables/*",
    "figures/*.png",
    "benchmark.*",
    "scaling.csv",
)


def take_snapshot(run: Path, snapshot: Path) -> None:
    """The old snapshot stays until the new one is complete."""
    staged = snapshot.with_name(f".{snapshot.name}.partial")
    shutil.rmtree(staged, ignore_errors=True)
    for path in (path for pattern in PATTERNS for path in run.glob(pattern)):
        if path.suffix != ".pdf" and not path.name.startswith("."):
            copy = staged / path.relative_to(run)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
    # The optional targets' results stay, unless this run has them too.
    for name in ("benchmark.*", "scaling.csv", "tables/ablations.*"):
        for path in snapshot.glob(name):
            if not (copy := staged / path.relative_to(snapshot)).exists():
                shutil.copyfile(path, copy)
    shutil.rmtree(snapshot, ignore_errors=True)
    staged.rename(snapshot)
