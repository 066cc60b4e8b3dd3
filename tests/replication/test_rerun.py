"""The record of the published recipe grows run by run, and its trainings go on from a clone."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from examples import ROOT, record_of, resolved, resolved_recipe

import cgkn
from cgkn.models.base import Spec
from cgkn.models.build import build_model
from cgkn.recipe import Recipe
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.paper.authors import authors_model
from cgkn.replication.paper.claims import FAILS, HOLDS, TOO_CLOSE
from cgkn.replication.paper.rerun import add_run
from cgkn.replication.paper.trainings import TrainingFiles, store_trainings
from cgkn.replication.reporting.jobs import read_record, write_record
from cgkn.storage.model_file import load_model
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.losses import Objective
from cgkn.training.runs import Examples

STORED = ROOT / "results/reference/paper"
TRAININGS = [TrainingFiles(p.with_suffix("")) for p in sorted(STORED.glob("models/*/*.cgkn.json"))]
each_training = pytest.mark.parametrize(
    "files", TRAININGS, ids=lambda files: f"{files.model.parent.name}-{files.model.stem}"
)
# The authors' steps of 0.001, in each sample.
THEIR_SUBSTEPS = {"lorenz96": 10, "enso": 3}


def add(folder, commit, experiment, **errors):
    """The test set moves all the models alike, by more than they differ."""
    chance = 0.1 * np.random.default_rng(0).standard_normal(2000)
    draws = {(experiment, m, k): e + chance for m, e in errors.items() for k in ("forecast", "da")}
    rows = [(*key, errors[key[1]], *np.quantile(own, [0.025, 0.975])) for key, own in draws.items()]
    scores = pd.DataFrame(rows, columns=["experiment", "model", "metric", "value", "low", "high"])
    (folder / "run.json").write_text(commit)
    add_run(folder, scores, draws, {}, folder / "run.json")
    merged = read_scores(folder / "scores.csv").query("metric == 'da'")
    merged["commit"] = [(folder / name).read_text() for name in merged["provenance"]]
    return merged, pd.read_csv(folder / "claims.csv").set_index("statement")["verdict"]


def test_a_run_replaces_its_own_rows_and_keeps_the_others_verdicts(tmp_path):
    add(tmp_path, "a", "psbse_x", cgkn=0.7, koopnet=0.75, cgreg=0.8)
    scores, verdicts = add(tmp_path, "b", "psbse_y", cgkn=0.7, koopnet=0.75, cgreg=0.8)
    assert [*scores["experiment"].unique()] == ["psbse_x", "psbse_y"]
    assert [*verdicts.filter(like="DA error:")] == [HOLDS, HOLDS]
    assert verdicts.filter(like="lowest DA").item() == TOO_CLOSE

    scores, verdicts = add(tmp_path, "c", "psbse_y", true=0.5, cgreg=0.8)
    assert "".join(scores["commit"]) == "aaacbbc"
    assert [*verdicts.filter(like="DA error:")] == [HOLDS, HOLDS]

    scores, verdicts = add(tmp_path, "d", "psbse_x", cgkn=0.9, koopnet=0.75, cgreg=0.8)
    assert [*scores.query("model == 'cgkn'")["value"]] == [0.9, 0.7]
    assert [*verdicts.filter(like="DA error:")] == [FAILS, HOLDS]
    assert {path.read_text() for path in tmp_path.glob("provenance*")} == {*"bcd"}


def test_a_model_may_come_before_its_rivals(tmp_path):
    verdicts = add(tmp_path, "a", "enso", cgkn=0.1)[1]
    assert {*verdicts} == {"not run"}
    verdicts = add(tmp_path, "b", "enso", koopnet=0.9)[1]
    assert verdicts.filter(like="enso, DA").item() == "holds where run"


def test_a_finished_training_replaces_its_checkpoint_and_never_the_reverse(tmp_path):
    own = TrainingFiles(tmp_path / "run/models/enso/cgkn_seed0.cgkn")
    stored = own.in_folder(tmp_path / "stored")

    def store(*paths, **settings):
        write_record({"settings": settings}, own.model)
        for path in paths:
            path.touch()
        store_trainings(tmp_path / "run", tmp_path / "stored")
        for path in paths:
            path.unlink()
        return {path for path in stored.model.parent.iterdir() if path.suffix != ".json"}

    assert store(own.checkpoint, steps=1) == {stored.checkpoint}
    assert store(own.model, own.losses, steps=1) == {stored.model, stored.losses}
    assert store(own.checkpoint, steps=1, code="new") == {stored.model, stored.losses}
    assert store(own.checkpoint, steps=2) == {stored.checkpoint}


def test_the_stored_record_is_small_and_each_row_has_its_provenance():
    assert sum(path.stat().st_size for path in STORED.rglob("*.*")) < 5e6
    assert all((STORED / name).exists() for name in read_scores(STORED / "scores.csv").provenance)


def stored_model(files, record):
    if files.model.exists():
        return load_model(files.model).model
    experiment, kind = files.model.parent.name, files.model.stem.partition("_")[0]
    recipe = Recipe(**resolved_recipe(experiment, kind, "paper"))
    model = build_model(Spec(kind, record.observed, record.hidden, recipe))
    model.load_state_dict(Checkpoints().read(files.checkpoint)["model"])
    return model


def training_record(experiment, samples):
    observed = resolved()["experiments"][experiment]["observed"]
    return record_of(cgkn.simulate(experiment, samples), observed)


@each_training
def test_each_stored_training_is_of_todays_published_recipe_and_opens(files):
    experiment, kind = files.model.parent.name, files.model.stem.partition("_")[0]
    recipe = resolved_recipe(experiment, kind, "paper")
    assert read_record(files.model)["settings"]["recipe"] == recipe
    if files.model.exists():
        assert load_model(files.model).model.recipe.steps == recipe["steps"]
    else:
        assert stored_model(files, training_record(experiment, 400)).recipe.steps == 10_000


def gradient(model, recipe, examples, batch):
    own = copy.deepcopy(model)
    for part in Objective(own, recipe.losses, recipe.scoring, examples, [0])(batch):
        sum(part().values()).backward()
    networks = [w for name, w in own.named_parameters() if name.endswith("weights")]
    return torch.cat([w.grad for w in networks if w.grad is not None])


def gradient_change(model, record, substeps):
    """The median relative distance of the recipe's gradient from the one with those `substeps`."""
    examples, changes = Examples.of(model, [record.values]), []
    for batch in range(5):
        theirs = gradient(model, model.recipe.changed(substeps=substeps), examples, batch)
        ours = gradient(model, model.recipe, examples, batch)
        changes.append(((ours - theirs).norm() / theirs.norm()).item())
    print("The gradient changes by", *(f"{change:.2%}" for change in sorted(changes)))
    return np.median(changes)


@pytest.mark.slow
@pytest.mark.parametrize("experiment", THEIR_SUBSTEPS)
def test_the_longer_steps_keep_the_gradient_at_the_authors_weights(external, experiment):
    record = training_record(experiment, resolved()["systems"][experiment]["train"])
    recipe = Recipe(**resolved_recipe(experiment, "cgkn", "paper"))
    weights = [*map(external, resolved()["authors"][experiment]["weights"])]
    model = authors_model(record, recipe, weights)
    assert 0 < gradient_change(model, record, THEIR_SUBSTEPS[experiment]) < 0.01


@pytest.mark.slow
@each_training
def test_the_longer_steps_keep_the_gradient_at_our_weights(files):
    experiment = files.model.parent.name
    if "cgreg" in files.model.name or experiment not in THEIR_SUBSTEPS:
        pytest.skip("It takes no longer steps.")
    record = training_record(experiment, resolved()["systems"][experiment]["train"])
    model = stored_model(files, record)
    assert 0 < gradient_change(model, record, THEIR_SUBSTEPS[experiment]) < 0.01
