"""How the models are named in tables and figures."""

MODEL_LABELS = {
    "true": "True model",
    "cgkn": "CGKN",
    "koopnet": "KoopNet",
    "cgreg": "CG-Reg",
    "dnn": "DNN",
    "ridge": "Ridge",
    "lstm": "LSTM",
    "persistence": "Persistence",
    "climatology": "Climatology",
}
