"""Cox models whose covariates vary in time: each subject's follow-up is cut into episodes, a row for each."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.data.clusters import cluster_index
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.clusters import Clusters
from misfit_bayes.numerics.hazard import piece_times
from misfit_bayes.regression.base import Outcome, Regression
from misfit_bayes.regression.clustered import Clustered
from misfit_bayes.regression.cox import CoxRegression


class Episodes(NamedTuple):
    """Each runs from `start` to `stop`, counted as `Curves.followup` is, and lies in the subject's period `period`.
    `y` is the outcome in a subject's last episode, and otherwise zero. Episodes of one `piece` of follow-up are at risk
    only among themselves."""

    subject: np.ndarray
    period: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    y: np.ndarray
    piece: np.ndarray

    @classmethod
    def of(cls, data: Curves, y: np.ndarray, subject: np.ndarray, start: np.ndarray, stop: np.ndarray) -> "Episodes":
        """The parts of these periods in which their subjects were at risk."""
        assert data.followup is not None
        end = data.followup[subject]
        start, stop = np.maximum(start, data.entries[subject]), np.minimum(stop, end)
        at = np.flatnonzero((start < stop) & ~np.isnan(y[subject]))
        return cls(subject[at], at, start[at], stop[at], (y[subject] * (stop == end))[at], np.zeros(len(at), dtype=int))


class Pieces(NamedTuple):
    """Those of the joint model: their `edges`, and the `middles` at which curves are read, on the visits' clock."""

    edges: np.ndarray
    middles: np.ndarray

    @classmethod
    def of(cls, data: Curves, response: Response) -> "Pieces":
        hazards, length = response.family.scaling(data, response.y).hazards, np.ptp(data.domain)
        ends = piece_times(hazards, 1.0)[:-1] * (1 + 1e-7)  # Standardised times are rounded.
        return cls(data.domain[0] + length * np.r_[0, ends, 2], data.domain[0] + length * piece_times(hazards, 0.5))

    def episodes(self, data: Curves, y: np.ndarray) -> Episodes:
        """Their periods are (subject, piece), flattened."""
        edges, n = self.edges - data.domain[0], data.n_subjects
        subject = np.repeat(np.arange(n), len(self.middles))
        episodes = Episodes.of(data, y, subject, np.tile(edges[:-1], n), np.tile(edges[1:], n))
        return episodes._replace(piece=episodes.period % len(self.middles))


class EpisodeRegression:
    """On the covariates, and then each group's terms of the curves. Any other cause censors."""

    def __init__(self, data: Curves, response: Response, episodes: Episodes) -> None:
        assert response.history
        self.episodes, self.response = episodes, response
        self.pieces = Clusters(episodes.piece, episodes.piece.max(initial=0) + 1)
        self.members = response.by_group(np.ones((data.n_subjects, 1)), data)[episodes.subject]
        used = np.tile(response.history.used.ravel(), self.members.shape[1])
        self.used = np.r_[np.ones(data.covariates.shape[1], dtype=bool), used]
        self.by_cause = [self._outcome(data, 1 + cause) for cause in range(response.n_predictors)]

    def _outcome(self, data: Curves, cause: int) -> Outcome:
        subject, _, start, stop, y, _ = self.episodes
        recoded = np.select([y == cause, y > 0], [1.0, 2.0])
        parts = self.response.family, np.ones(len(y), dtype=bool), recoded, np.zeros(len(y)), stop, 1
        plain = CoxRegression(*parts, entry=start)
        if data.schema.cluster is None:
            return plain
        index = cluster_index(data)
        return Clustered(*parts, plain=plain, clusters=Clusters(index[subject], index.max() + 1))

    def _design(self, data: Curves, terms: np.ndarray) -> np.ndarray:
        by_group = (self.members[:, :, None] * terms[:, None]).reshape(len(terms), -1)
        design = np.hstack([data.covariates[self.episodes.subject], by_group])[:, self.used]
        # The baseline hazard takes up each piece's mean. A steep mean curve would spoil the sums over risk sets.
        return self.pieces.within(design)

    def fit(self, data: Curves, terms: np.ndarray) -> Regression:
        """`data` have all their covariates, and `terms` is (cause, episode, curve * kind). Unused ones get zeros."""
        of_curves = np.arange(data.covariates.shape[1], self.used.sum())
        first = np.diff(self.episodes.subject, prepend=-1) != 0
        parts = zip(self.by_cause, terms, strict=True)
        fits = [outcome.fit_within(self._design(data, own), of_curves, rows=first) for outcome, own in parts]
        spread = np.eye(len(self.used))[self.used]
        return fits[0]._replace(
            coefficients=np.vstack([fit.coefficients for fit in fits]) @ spread,
            covariance=block_diag(*(spread.T @ fit.covariance @ spread for fit in fits)),
            separated=np.any([fit.separated for fit in fits], axis=0) @ spread > 0,
        )

    def expected_events(self, data: Curves, terms: np.ndarray, fit: Regression) -> np.ndarray:
        """Under this fit to these terms, (cause, episode). Only those of episodes without an event are hazards."""
        parts = zip(self.by_cause, terms, fit.coefficients[:, None, self.used], strict=True)
        return np.array([
            (outcome.y == 1) - outcome.fitted_residuals(self._design(data, own), fit._replace(coefficients=found))[:, 0]
            for outcome, own, found in parts
        ])  # fmt: skip

    def log_likelihood(self, data: Curves, terms: np.ndarray) -> float:
        """At the fit, without any clusters' effects."""
        parts = zip(self.by_cause, terms, self.fit(data, terms).coefficients[:, None, self.used], strict=True)
        return sum(outcome.derivatives(self._design(data, own), found)[0] for outcome, own, found in parts)
