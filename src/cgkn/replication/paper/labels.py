"""The models have these names in tables and figures."""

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


def model_label(model: str) -> str:
    """A user's model keeps its name, and an ablation such as cgkn-latent_2 says what it changes."""
    kind, *variant = model.split("-")
    return ", ".join([MODEL_LABELS.get(kind, kind), *(part.replace("_", " ") for part in variant)])
