"""The resolved settings, the names of files, and what each job asks for."""

import fcntl
import os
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
from resolution import resolve

from cgkn.errors import CGKNError
from cgkn.replication.paper.published import EXPERIMENTS as PAPERS_EXPERIMENTS

try:
    config.update(resolve(config))
except CGKNError as error:
    sys.exit(str(error))

OUT = f"results/{config['preset']}"
EXPERIMENTS = config["experiments"]
# The experiments and the figures of a sweep are built only if it is asked for.
REPORTED = [name for name, entry in EXPERIMENTS.items() if "sweep" not in entry]
REPORTED_FIGURES = [name for name, entry in config["figures"].items() if "sweep" not in entry]
ENSO_SYSTEMS = [name for name, entry in config["systems"].items() if entry["system"] == "enso"]
SDE_SYSTEMS = [name for name in config["systems"] if name not in ENSO_SYSTEMS]
OWN_DATA = [name for name, entry in EXPERIMENTS.items() if "data" in entry]
VARIANTS = [f"cgkn-{name}" for name in config["ablations"]]
ENSO_FIELDS = [f"{OUT}/data/enso/{part}_fields.nc" for part in ("train", "test")]
RECORDED = {key: config[key] for key in config if key not in ("device", "resources")}
SNAPSHOTS = {"full": "results/reference", "paper": "results/reference/paper"}

# Jobs that use this machine's own GPU take turns, unless --resources gives a number for `gpu`.
# A profile cannot say so: its `resources` would replace those of the cluster's profile.
if "gpu" not in workflow.global_resources:
    workflow.register_resource("local_gpu", 1)


def any_of(names):
    return "|".join(names) or "(?!)"


wildcard_constraints:
    experiment=any_of(EXPERIMENTS),
    model=any_of([*settings.LEARNED, *config["models"], *VARIANTS]),
    sweep=any_of(config["sweeps"]),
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


def other_systems(*used):
    """The files of all the equations but those that are `used`, which one module imports together."""
    others = {"kuramoto", *(entry["system"] for entry in config["systems"].values())} - {*used}
    return frozenset(f"src/cgkn/systems/{name}.py" for name in others)


def system_hash(script, system):
    equations = config["systems"][system]["system"]
    return code_hash(f"workflow/scripts/{script}.py", without=other_systems(equations))


def needs(stage, partition=True):
    """The preset's memory and time for a stage, doubled at each retry, and any `partition`."""
    entry = config["resources"][stage]
    place = {"slurm_partition": entry["partition"]} if partition and "partition" in entry else {}
    return place | {
        "mem_mb": lambda wildcards, attempt: entry["mem_mb"] * 2 ** (attempt - 1),
        "runtime": lambda wildcards, attempt: entry["minutes"] * 2 ** (attempt - 1),
    }


def needs_gpu():
    """A cluster gives a job a GPU unless the device is the CPU.

    On this machine `auto` holds none, since it will most often choose the CPU. The executor is not
    known while the rules are read, so these are functions.
    """
    on_cuda = config["device"].startswith("cuda")

    def on_cluster():
        return workflow.non_local_exec or workflow.remote_exec

    return {
        "gpu": lambda wildcards: int(on_cuda or (on_cluster() and config["device"] == "auto")),
        "local_gpu": lambda wildcards: int(on_cuda and not on_cluster()),
    }


def longest_first(wildcards):
    """A priority between 1 and 2, so that trainings come after the data and before all else."""
    recipe = settings.recipe(config, wildcards.experiment, wildcards.model)
    steps = recipe.get("pretrain_steps", 0) + recipe.get("steps", 0)
    return 1 + steps / (steps + 1000)


def data_file(experiment, part):
    return f"{OUT}/data/{EXPERIMENTS[experiment].get('system', experiment)}/{part}.nc"


def data_of(part):
    return lambda wildcards: data_file(wildcards.experiment, part)


def observed(wildcards):
    return EXPERIMENTS[wildcards.experiment]["observed"]


def model_file(experiment, model, seed=None):
    seed = config["seeds"][0] if seed is None else seed
    return f"{OUT}/models/{experiment}/{model}_seed{0 if model == 'cgreg' else seed}.cgkn"


def evaluations_by_seed(experiment, model, suffix, seeds):
    """A model that is not trained has no seed, and CG-Reg, which draws nothing, only seed 0."""
    folder = f"{OUT}/evaluations/{experiment}"
    if model in ("true", "persistence"):
        return {None: f"{folder}/{model.replace('persistence', 'baselines')}.{suffix}"}
    return {seed: f"{folder}/{model}_seed{seed}.{suffix}" for seed in ([0] if model == "cgreg" else seeds)}


def evaluations(experiment, model, suffix):
    return [*evaluations_by_seed(experiment, model, suffix, config["seeds"]).values()]


def score_files(experiments, models=None):
    return [
        path
        for experiment in experiments
        for model in models or ("true", *settings.learned(config, experiment), "persistence")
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
        for path in score_files([name], ("true", *settings.LEARNED, "persistence"))
        if name in asked or os.path.exists(path)
    ]


def published_recipe(wildcards):
    return settings.recipe(resolve({"preset": "paper"}), wildcards.experiment, "cgkn")


def external_folder():
    """Where third-party files are. The config's folder comes before the variable's."""
    return config.get("external_data") or os.getenv("CGKN_EXTERNAL_DATA") or "external"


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
