"""The resolved settings, the names of files, and what each job asks for."""

import fcntl
import os
import shutil
import sys
from pathlib import Path

# Jobs must run the code that is hashed: this checkout's, whatever else is installed.
CHECKOUT = Path(workflow.basedir)
SEARCHED = [str(CHECKOUT / "src"), str(CHECKOUT / "workflow" / "lib")]
sys.path[:0] = SEARCHED
# Jobs make and drop large arrays all the time. With these settings, Linux's allocator reuses their
# memory and asks for it in huge pages, which saves time. The user's own come last, and win.
ALLOCATOR = [
    f"glibc.malloc.mmap_threshold={32 * 2**20}",
    f"glibc.malloc.trim_threshold={256 * 2**20}",
    "glibc.malloc.hugetlb=1",
]
os.environ.update(
    PYTHONPATH=os.pathsep.join([*SEARCHED, *filter(None, [os.getenv("PYTHONPATH")])]),
    GLIBC_TUNABLES=":".join([*ALLOCATOR, *filter(None, [os.getenv("GLIBC_TUNABLES")])]),
    # Each file has one writer, and HDF5's locks fail on shared file systems.
    HDF5_USE_FILE_LOCKING="FALSE",
)

import settings
from code_hash import code_hash

from cgkn.errors import CGKNError
from cgkn.replication.paper.published import EXPERIMENTS as PAPERS_EXPERIMENTS

try:
    config.update(settings.resolve(config))
except CGKNError as error:
    sys.exit(str(error))

OUT = f"results/{config['preset']}"
EXPERIMENTS = config["experiments"]
OWN_DATA = [name for name, entry in EXPERIMENTS.items() if "data" in entry]
VARIANTS = [f"cgkn-{name}" for name in config["ablations"]]
ENSO_FIELDS = [f"{OUT}/data/enso/{part}_fields.nc" for part in ("train", "test")]
RECORDED = {key: config[key] for key in config if key not in ("device", "resources")}
SNAPSHOTS = {"full": "results/reference", "paper": "results/reference/paper"}

# On a cluster Snakemake ignores `local-cores`, and would fill the login node. So each local rule
# takes one of these slots, which the profile or --resources may number otherwise.
if workflow.non_local_exec and "local_jobs" not in workflow.global_resources:
    workflow.register_resource("local_jobs", workflow.resource_settings.local_cores or 1)

# The scheduler notes the resources that there are when it starts, before any job asks for one.
if not (workflow.non_local_exec or workflow.remote_exec) and "gpu" not in workflow.global_resources:
    workflow.register_resource("gpu", 1)


def any_of(names):
    return "|".join(names) or "(?!)"


wildcard_constraints:
    experiment=any_of(EXPERIMENTS),
    model=any_of([*settings.LEARNED, *VARIANTS]),
    system=any_of(name for name in config["systems"] if name != "enso"),
    own=any_of(OWN_DATA),
    figure=any_of(config["figures"]),
    table=any_of(config["tables"]),
    case=any_of(config["comparisons"]["cases"]),
    part="train|test",
    seed=r"\d+",


def hold_lock():
    """One run at a time in a results folder. The lock ends with the process, even a killed one."""
    os.makedirs(OUT, exist_ok=True)
    try:
        fcntl.flock(os.open(f"{OUT}/.lock", os.O_CREAT | os.O_RDWR), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        sys.exit(f"Another run is writing to {OUT}. Wait for it, or use --directory.")
    except OSError:
        logger.warning(f"This file system has no locks: start one run at a time in {OUT}.")


def stop_idle_scheduling():
    """Drop a limit on jobs a second that is too high to bind, as Snakemake's default is.

    With any limit, each finished job makes it sort the waiting ones once more every second.
    """
    limit = workflow.scheduling_settings.max_jobs_per_timespan
    if limit and limit.max_jobs >= 100 * limit.timespan:
        workflow.scheduler.job_rate_limiter = None


def script_hash(name):
    return code_hash(f"workflow/scripts/{name}.py")


def notebook_hash(path):
    """Notebooks are `ancient` inputs, so that only this, and never their date, reruns them."""
    return code_hash(path, "workflow/scripts/run_notebook.py")


def needs(stage):
    """The preset's memory and time for a stage, doubled at each retry."""
    entry = config["resources"][stage]
    partition = {"slurm_partition": entry["partition"]} if "partition" in entry else {}
    return partition | {
        "mem_mb": lambda wildcards, attempt: entry["mem_mb"] * 2 ** (attempt - 1),
        "runtime": lambda wildcards, attempt: entry["minutes"] * 2 ** (attempt - 1),
    }


def gpus(wildcards):
    """One for a neural model. On this machine they take turns, unless it has no GPU at all."""
    if config["device"] == "cpu" or wildcards.get("model") == "cgreg":
        return 0
    if workflow.non_local_exec or workflow.remote_exec:
        return 1
    return int(config["device"] != "auto" or bool(shutil.which("nvidia-smi")))


def longest_first(wildcards):
    """A priority between 1 and 2, so that trainings come after the data and before all else."""
    if wildcards.model == "cgreg":
        return 1
    recipe = settings.recipe(config, wildcards.experiment, wildcards.model)
    steps = recipe.get("pretrain_steps", 0) + recipe.get("steps", 0)
    return 1 + steps / (steps + 1000)


def data_file(experiment, part):
    return f"{OUT}/data/{EXPERIMENTS[experiment].get('system', experiment)}/{part}.nc"


def data_of(part):
    return lambda wildcards: data_file(wildcards.experiment, part)


def observed(wildcards):
    return EXPERIMENTS[wildcards.experiment]["observed"]


def enso_fields(wildcards):
    return ENSO_FIELDS if EXPERIMENTS[wildcards.experiment]["system"] == "enso" else []


def model_file(experiment, model):
    return f"{OUT}/models/{experiment}/{model}_seed{config['seeds'][0]}.cgkn"


def evaluations(experiment, model, suffix):
    """One file for each training seed, if the model has any."""
    seeds = {"true": [], "persistence": [], "cgreg": [0]}.get(model, config["seeds"])
    stems = [f"{model}_seed{seed}" for seed in seeds] or [model.replace("persistence", "baselines")]
    return [f"{OUT}/evaluations/{experiment}/{stem}.{suffix}" for stem in stems]


def score_files(experiments, models=("true", *settings.LEARNED, "persistence")):
    return [
        path
        for experiment in experiments
        for model in models
        if model != "true" or experiment not in OWN_DATA
        for path in evaluations(experiment, model, "csv")
    ]


def draw_files(scores):
    """The files beside these `scores`, with the bootstrap draws that the claims need."""
    return [path.removesuffix("csv") + "nc" for path in scores]


def finished_evaluations():
    """The scores of any of the paper's tables that is asked for, and all others that exist."""
    tables = config["tables"]
    asked = [e for name in tables if when_asked(name, name) for e in tables[name]["experiments"]]
    return [
        path
        for name in PAPERS_EXPERIMENTS
        for path in score_files([name])
        if name in asked or os.path.exists(path)
    ]


def published_recipe(wildcards):
    return settings.recipe(settings.resolve({"preset": "paper"}), wildcards.experiment, "cgkn")


def external_folder():
    """Where third-party files are. The config's folder comes before the variable's."""
    return config.get("external_data") or os.getenv("CGKN_EXTERNAL_DATA") or "external"


def table_scores(wildcards):
    return score_files(config["tables"][wildcards.table]["experiments"])


def figure_notebook(wildcards):
    return f"notebooks/{config['figures'][wildcards.figure].get('notebook', wildcards.figure)}.ipynb"


def figure_files(wildcards):
    """The files that a figure's notebook reads, by the name of its parameter."""
    figure, files = config["figures"][wildcards.figure], {}
    if figure.get("fields"):
        files["fields"] = f"{OUT}/evaluations/enso/fields.nc"
    if "data" in figure:
        files["data"] = data_file(figure["experiment"], figure["data"])
    if "model" in figure:
        files["model"] = model_file(figure["experiment"], figure["model"])
    if figure.get("models"):
        files["runs"] = {m: evaluations(figure["experiment"], m, "nc")[0] for m in figure["models"]}
    return files


def figure_inputs(wildcards):
    files = figure_files(wildcards)
    return [*files.pop("runs", {}).values(), *files.values()]


def figure_parameters(wildcards):
    figure = config["figures"][wildcards.figure]
    window = {"window": figure["window"]} if "window" in figure else {}
    return figure_files(wildcards) | window | {"watermark": config["watermark"]}


def table_parameters(scores, caption):
    return {"scores": list(scores), "caption": caption, "remark": config["remark"]}


def named_outputs():
    """A target for each figure and table, and one for each experiment on a user's data."""
    targets = {name: [f"{OUT}/figures/{name}.png"] for name in config["figures"]}
    targets |= {name: [f"{OUT}/tables/{name}.md"] for name in config["tables"]}
    for name in OWN_DATA:
        own = [f"table_{name}", *(f"fig_{name}_{kind}" for kind in ("data", "da", "skill"))]
        targets[f"experiment_{name}"] = [path for key in own for path in targets.get(key, [])]
    return targets


def snapshot_sources(wildcards):
    if config["preset"] not in SNAPSHOTS:
        sys.exit("Only the full and the paper preset have a snapshot. Choose one of those.")
    if config["preset"] == "full":
        return {"report": f"{OUT}/report.html"}
    if not (scores := finished_evaluations()):
        return {}
    return {"scores": scores, "runs": draw_files(scores), "provenance": f"{OUT}/rerun/provenance.json"}


def authors_files(wildcards):
    names = config["authors"][wildcards.experiment]["weights"]
    paths = [os.path.join(external_folder(), name) for name in names]
    if absent := [path for path in paths if not os.path.exists(path)]:
        sys.exit(
            f"The authors' weights are missing: {', '.join(absent)}. Set CGKN_EXTERNAL_DATA to "
            "their folder; docs/replication.md says where to get them."
        )
    return paths
