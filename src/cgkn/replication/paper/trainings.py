"""Trainings that outlive their run, because the published recipe takes hours for each model."""

import shutil
from pathlib import Path
from typing import NamedTuple

from cgkn.io.writing.atomic import writing
from cgkn.replication.reporting.jobs import Job, read_record, record_path

# Whoever starts from a stored training accepts that other code made it.
_MAY_DIFFER = ("code", "start_from")


def _copy(source: Path, target: Path) -> None:
    with writing(target) as partial:
        shutil.copyfile(source, partial)


def _recipe_of(job: Job) -> Job:
    stated = {key: value for key, value in job.get("settings", {}).items() if value is not None}
    return {key: value for key, value in stated.items() if key not in _MAY_DIFFER}


class TrainingFiles(NamedTuple):
    """A finished training has a `model` and its `losses`, and an unfinished one a `checkpoint`."""

    model: Path

    @property
    def losses(self) -> Path:
        return self.model.with_name(f"{self.model.stem}_losses.csv")

    @property
    def checkpoint(self) -> Path:
        return self.model.with_name(f"{self.model.name}.checkpoint")

    def in_folder(self, results: Path) -> "TrainingFiles":
        """Give the same training in another folder of results."""
        return TrainingFiles(results.joinpath(*self.model.parts[-3:]))

    def made_like(self, job: Job) -> bool:
        return _recipe_of(read_record(self.model)) == _recipe_of(job)

    def copy_model(self, target: "TrainingFiles") -> None:
        _copy(self.model, target.model)
        _copy(self.losses, target.losses)


def store_trainings(results: Path, snapshot: Path) -> None:
    """Copy each training of a run, finished or not, with its record.

    An unfinished one never replaces a finished one of the same settings.
    """
    for record in sorted(results.glob("models/*/*.cgkn.json")):
        own = TrainingFiles(record.with_suffix(""))
        stored = own.in_folder(snapshot)
        job = read_record(own.model)
        done_before = stored.model.exists() and stored.made_like(job)
        if own.model.exists() and not job.get("copied"):
            own.copy_model(stored)
            outdated = [stored.checkpoint]
        elif own.checkpoint.exists() and not done_before:
            _copy(own.checkpoint, stored.checkpoint)
            outdated = [stored.model, stored.losses]
        else:
            continue
        _copy(record, record_path(stored.model))
        for path in outdated:
            path.unlink(missing_ok=True)
