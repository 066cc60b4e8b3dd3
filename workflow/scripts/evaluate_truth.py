from job import begin

from cgkn.io.grids.netcdf import read_netcdf
from cgkn.recipe import Recipe
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.evaluation.noise import observation_errors
from cgkn.replication.evaluation.results import write_evaluations
from cgkn.replication.paper.truth.evaluate import evaluate_true_enso, evaluate_true_sde
from cgkn.systems.datasets import true_system

begin(snakemake)
files, params, truth = snakemake.input, snakemake.params, snakemake.params.truth
test = load_record(files.test, params.observed)
errors = observation_errors(read_netcdf(files.test), test.observed)
recipe = Recipe(**params.protocol)
system = true_system(params.regime["system"], params.regime["parameters"])
if files.enso:
    train, fields = load_record(files.enso[0], params.observed), [*map(read_netcdf, files.enso[1:])]
    settings = truth["members"], truth["enso_filter_years"], truth["enso_filter_noise"]
    evaluation = evaluate_true_enso(system, train, test, errors, fields, recipe, *settings)
else:
    settings = truth["members"], truth["enkbf_runs"]
    evaluation = evaluate_true_sde(system, test, errors, recipe, *settings)
experiment, preset = snakemake.wildcards.experiment, snakemake.config["preset"]
write_evaluations({"true": evaluation}, experiment, preset, **snakemake.output)
