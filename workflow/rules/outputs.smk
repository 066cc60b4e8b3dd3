"""The files that each figure and table is made from, and is written to."""


def table_scores(wildcards):
    return score_files(config["tables"][wildcards.table]["experiments"])


def notebook_hash(path):
    """Notebooks are `ancient` inputs, so that only this, and never their date, reruns them."""
    files = path, "workflow/scripts/run_notebook.py"
    return code_hash(*files, without=other_systems("enso"))


def figure_notebook(wildcards):
    return f"notebooks/{config['figures'][wildcards.figure].get('notebook', wildcards.figure)}.ipynb"


def loss_files(experiment):
    trained = [model for model in settings.learned(config, experiment) if model != "cgreg"]
    return {
        model: [model_file(experiment, model, seed).removesuffix(".cgkn") + "_losses.csv" for seed in config["seeds"]]
        for model in trained
    }


def figure_files(wildcards):
    """The files that a figure's notebook reads, by the name of its parameter."""
    figure, files = config["figures"][wildcards.figure], {}
    experiment, models = figure.get("experiment"), figure.get("models", [])
    if figure.get("fields"):
        files["fields"] = ENSO_FIELDS
    if "data" in figure:
        files["data"] = data_file(experiment, figure["data"])
    if "model" in figure:
        files["model"] = model_file(experiment, figure["model"])
    if models:
        files["runs"] = {model: evaluations(experiment, model, "nc")[0] for model in models}
    if figure.get("forecasts"):
        files["models"] = {model: model_file(experiment, model) for model in models if model in settings.LEARNED}
    if "losses" in figure:
        files["losses"] = loss_files(figure["losses"])
    if "sweep" in figure:
        files["table"] = f"{OUT}/sweeps/{figure['sweep']}.csv"
    return files


def flattened(files):
    if isinstance(files, str):
        return [files]
    return [path for part in (files.values() if isinstance(files, dict) else files) for path in flattened(part)]


FORMATS = [kind for kind in config["figure_formats"] if kind != "png"]
LOOK = {"watermark": config["watermark"], "width": config["figure_width"], "formats": FORMATS}


def figure_parameters(wildcards):
    figure = config["figures"][wildcards.figure]
    return ({"window": figure["window"]} if "window" in figure else {}) | LOOK


def figure_outputs(name, caption):
    """The report needs a PNG, whatever other formats are asked for."""
    stem = f"{OUT}/figures/{name}"
    shown = report(f"{stem}.png", category="Figures", labels=caption)
    return [shown, *(f"{stem}.{kind}" for kind in FORMATS)]


def table_outputs(name, caption):
    stem = f"{OUT}/tables/{name}"
    return [f"{stem}.md", report(f"{stem}.csv", category="Tables", labels=caption), f"{stem}.tex"]


def caption_of(section, wildcard):
    """The labels of a figure or a table in Snakemake's own report."""

    def labels(wildcards):
        name = wildcards.get(wildcard)
        return {"name": name, "caption": config[section][name]["caption"]}

    return labels


def named_outputs():
    """A target for each figure and table, and one for each experiment that has its own."""
    targets = {name: [f"{OUT}/figures/{name}.png"] for name in config["figures"]}
    targets |= {name: [f"{OUT}/tables/{name}.md"] for name in config["tables"]}
    for name in REPORTED:
        own = [f"table_{name}", *(f"fig_{name}_{kind}" for kind in ("data", "da", "skill")), f"losses_{name}"]
        if own[0] in targets or name in OWN_DATA:
            targets[f"experiment_{name}"] = [path for key in own for path in targets.get(key, [])]
    return targets
