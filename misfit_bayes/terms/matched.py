"""Matched sets. Given each set's intercept, which `model/clusters.py` adds, the subjects are independent counts."""

import numpy as np
import pandas as pd

from misfit_bayes.families.records import Own, Subjects
from misfit_bayes.terms.base import Arrays, OutcomeStart, Reported, Term, Variables


class MatchedTerm(Term):
    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        return {"score_covariance": rough.score_covariance}, {}

    def variables(self, fitted: Reported) -> Variables:
        return Variables({}, {})

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The case is the first of a set to have an event, at the rates exp(eta)."""
        times = pd.DataFrame(np.where(np.isnan(subjects.y), np.inf, np.log(-np.log(level)) - eta[..., 0]).T)
        return 1.0 * (times == times.groupby(subjects.cluster).transform("min")).to_numpy().T
