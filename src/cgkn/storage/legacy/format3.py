"""Models from files of format 3 keep the band of their release, which had three more terms."""

import numpy as np

from cgkn.calibration.band import Scales, Terms, VarianceRegression
from cgkn.constants import Constants
from cgkn.observations.statistics import Statistics


class Format3Calibration(VarianceRegression):
    TERMS = VarianceRegression.TERMS + 3

    @staticmethod
    def terms(own: np.ndarray, statistics: Statistics, scales: Scales, fixed: Constants) -> Terms:
        terms = VarianceRegression.terms(own, statistics, scales, fixed)
        terms.ordinary["slow innovation"] = scales.error * statistics.innovation[:, -1:]
        terms.failures["slow outage"] = scales.climatology * statistics.outage[:, -1:] ** 2
        terms.failures["silence"] = np.expm1(-statistics.silence) ** 2 @ scales.impact
        return terms
