from job import begin

from cgkn.io.grids.netcdf import read_netcdf
from cgkn.recipe import Recipe
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.evaluation.results import write_evaluations
from cgkn.replication.paper.truth.evaluate import evaluate_true_enso, evaluate_true_sde
from cgkn.systems.datasets import SDES

begin(snakemake)
params, truth = snakemake.params, snakemake.params.truth
test = load_record(snakemake.input.test, params.observed)
recipe = Recipe(**params.protocol)
if params.system in SDES:
    system = SDES[params.system]()
    evaluation = evaluate_true_sde(system, test, recipe, truth["members"], truth["enkbf_runs"])
else:
    train = load_record(snakemake.input.train, params.observed)
    fields = tuple(map(read_netcdf, snakemake.input.fields))
    settings = truth["members"], truth["enso_filter_years"], truth["enso_filter_noise"]
    evaluation = evaluate_true_enso(train, test, fields, recipe, *settings)
experiment, preset = snakemake.wildcards.experiment, snakemake.config["preset"]
write_evaluations({"true": evaluation}, experiment, preset, **snakemake.output)
