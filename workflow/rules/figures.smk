"""The figures and tables, each of which a notebook makes."""


rule draw:
    localrule: True
    input:
        files=lambda wildcards: flattened(figure_files(wildcards)),
        notebook=lambda wildcards: ancient(CHECKOUT / figure_notebook(wildcards)),
        record=unless_recorded("draw"),
    output:
        figure_outputs("{figure}", caption_of("figures", "figure")),
    params:
        files=figure_files,
        parameters=figure_parameters,
        code=lambda wildcards: notebook_hash(figure_notebook(wildcards)),
    log:
        f"{OUT}/logs/notebooks/{{figure}}.log",
        notebook=f"{OUT}/notebooks/{{figure}}.ipynb",
    resources:
        local_jobs=1,
    script:
        "../scripts/run_notebook.py"


rule tabulate:
    localrule: True
    input:
        scores=table_scores,
        notebook=ancient(CHECKOUT / "notebooks/table.ipynb"),
        record=unless_recorded("tabulate"),
    output:
        table_outputs("{table}", caption_of("tables", "table")),
    params:
        files=lambda wildcards: {"scores": table_scores(wildcards)},
        parameters=lambda wildcards: {"caption": config["tables"][wildcards.table]["caption"], "remark": config["remark"]},
        code=notebook_hash("notebooks/table.ipynb"),
    log:
        f"{OUT}/logs/notebooks/{{table}}.log",
        notebook=f"{OUT}/notebooks/{{table}}.ipynb",
    resources:
        local_jobs=1,
    script:
        "../scripts/run_notebook.py"


ABLATIONS = score_files(["psbse_x"], ["cgkn", *VARIANTS])
ABLATIONS_CAPTION = "CGKN on psbse_x with one thing changed (NRMSE)."


use rule tabulate as tabulate_ablations with:
    input:
        scores=ABLATIONS,
        notebook=ancient(CHECKOUT / "notebooks/table.ipynb"),
        record=unless_recorded("tabulate_ablations"),
    output:
        table_outputs("ablations", {"name": "ablations", "caption": ABLATIONS_CAPTION}),
    params:
        files={"scores": ABLATIONS},
        parameters={"caption": ABLATIONS_CAPTION, "remark": config["remark"]},
        code=notebook_hash("notebooks/table.ipynb"),
    log:
        f"{OUT}/logs/notebooks/ablations.log",
        notebook=f"{OUT}/notebooks/ablations.ipynb",
