"""The paper's own values (Chen, Chen, Zhang and Wu, 2025), and the names it uses."""

MODELS = ("true", "cgkn", "koopnet", "cgreg", "dnn", "persistence", "climatology")
NOT_A_NUMBER = float("nan")

# Tables 3.1, 3.2, 3.3 and A.1: forecast and DA error for the first five of MODELS.
# Table 3.2 misprints KoopNet's 0.27252.
_TABLES = {
    "psbse_x": [
        (0.24566, 0.69466),
        (0.28389, 0.72776),
        (0.37600, 0.75069),
        (0.27766, 1.2884),
        (0.24728,),
    ],
    "psbse_y": [
        (0.24566, 0.97836),
        (0.29901, 1.0992),
        (0.41460, 1.3753),
        (0.33051, 1.3919),
        (0.24728,),
    ],
    "psbse_z": [
        (0.24566, 1.4051),
        (0.29863, 0.84302),
        (0.33586, 0.88313),
        (0.44084, 6.5044),
        (0.24728,),
    ],
    "lorenz96": [
        (0.043874, 0.069582),
        (0.063738, 0.094883),
        (0.30589, 0.27252),
        (0.27631, 0.35670),
        (0.045174,),
    ],
    "enso": [
        (0.65406,),
        (0.64762, 0.13518),
        (0.68473, 0.23490),
        (0.98751, NOT_A_NUMBER),
        (0.64845,),
    ],
}
PUBLISHED = {
    (experiment, model, metric): value
    for experiment, rows in _TABLES.items()
    for model, row in zip(MODELS, rows, strict=False)
    for metric, value in zip(("forecast", "da"), row, strict=False)
}
EXPERIMENTS = tuple(_TABLES)
