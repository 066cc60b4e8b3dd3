"""The paper's other models, each trained with the same care as CGKN by either of its methods."""

from dataclasses import replace

from cgkn.training.assessment import fit_baselines, score_on_validation
from cgkn.training.descent.stages import pretrain, redraw_networks, shrink, train
from cgkn.training.linear.stages import start_dnn_linear
from cgkn.training.methods.anchored import ANCHORED, for_descent
from cgkn.training.methods.paper import PAPER
from cgkn.training.methods.regression import REGRESSION

_WITHOUT_A_FILTER = ("memory", "trial_steps")

RIVALS = {
    "koopnet": {
        "paper": PAPER.without(score_on_validation, fit_baselines),
        "anchored": ANCHORED.without(score_on_validation, fit_baselines),
    },
    "dnn": {
        "paper": replace(
            PAPER, stages=(pretrain, redraw_networks, train), unused=_WITHOUT_A_FILTER
        ),
        "anchored": replace(
            ANCHORED,
            stages=(start_dnn_linear, train, shrink),
            defaults=for_descent,
            unused=_WITHOUT_A_FILTER,
        ),
    },
    "cgreg": {"paper": REGRESSION, "anchored": REGRESSION},
}
