"""How the models are named in tables and figures."""

MODEL_LABELS = {
    "true": "True model",
    "cgkn": "CGKN",
    "koopnet": "KoopNet",
    "cgreg": "CG-Reg",
    "dnn": "DNN",
    "persistence": "Persistence",
    "climatology": "Climatology",
}
