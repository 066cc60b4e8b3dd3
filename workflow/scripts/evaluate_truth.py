from job import begin

from cgkn.io.netcdf import read_netcdf
from cgkn.recipe import Recipe
from cgkn.replication.experiment import load_record
from cgkn.replication.outcome import write_outcomes
from cgkn.replication.truth.evaluate import evaluate_true_enso, evaluate_true_sde
from cgkn.systems.datasets import SDES

begin(snakemake)
params, truth = snakemake.params, snakemake.params.truth
test = load_record(snakemake.input.test, params.observed)
recipe = Recipe(**params.protocol)
if params.system in SDES:
    system = SDES[params.system]()
    outcome = evaluate_true_sde(system, test, recipe, truth["members"], truth["enkbf_runs"])
else:
    train = load_record(snakemake.input.train, params.observed)
    fields = tuple(map(read_netcdf, snakemake.input.fields))
    settings = truth["members"], truth["enso_filter_years"], truth["enso_filter_noise"]
    outcome = evaluate_true_enso(train, test, fields, recipe, *settings)
experiment, preset = snakemake.wildcards.experiment, snakemake.config["preset"]
write_outcomes({"true": outcome}, experiment, preset, **snakemake.output)
