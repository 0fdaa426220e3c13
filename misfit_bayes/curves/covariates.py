"""Missing covariates outside the joint fit: in the two-stage estimator, in the test, and for new subjects.

Each is regressed on the others, on the curves as the visits alone predict them, and on the outcome where that is known.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from misfit_bayes.curves.gaussian import Conditional, CurveModel, estimate
from misfit_bayes.curves.trends import standardised
from misfit_bayes.data.bins import skewed_with_blanks
from misfit_bayes.data.covariates import Variable, variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.categorical import category_probabilities
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.samples import even_normals
from misfit_bayes.parallel import stream

N_COMPLETIONS = 32  # Of a new subject's blanks.
_BURN_IN, _SWEEPS, _PRIOR_SD = 10, 2, 2.5
_DONORS = 6  # From which a blank in a skewed number takes its value.
_FAINTEST = 0.01  # The least share of a predicted curve's variance that a component needs to be a predictor.


def _information(design: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Of a multinomial logit's coefficients (term, level), flattened."""
    outer = (design[:, :, None] * chances[:, None, :]).reshape(len(design), -1)
    own = np.repeat(outer.T @ design, chances.shape[1], axis=1)
    return own * np.tile(np.eye(chances.shape[1]), (design.shape[1],) * 2) - outer.T @ outer


@dataclass(frozen=True, eq=False)
class _Regression:
    """Of one variable on a design with an intercept. `coefficients` is (term, 1), or (term, level past the first).

    `root` is a root of their covariance, flattened; for an amount, per unit of residual variance.
    """

    variable: Variable
    coefficients: np.ndarray
    root: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, variable: Variable, design: np.ndarray, covariates: np.ndarray) -> "_Regression":
        if not len(variable.options):
            values = covariates[:, variable.columns]
            covariance = np.linalg.inv(design.T @ design + np.diag(np.r_[0, np.full(design.shape[1] - 1, 0.01)]))
            coefficients = covariance @ design.T @ values
            return cls(variable, coefficients, np.linalg.cholesky(covariance), (values - design @ coefficients)[:, 0])
        chosen = variable.level_of(covariates)[:, None] == np.arange(1, len(variable.options))
        coefficients = np.zeros((design.shape[1], chosen.shape[1]))
        for _ in range(30):  # The prior keeps a rare level's coefficients finite.
            p = category_probabilities(design @ coefficients)[:, 1:]
            information = _information(design, p) + np.eye(coefficients.size) / _PRIOR_SD**2
            score = design.T @ (chosen - p) - coefficients / _PRIOR_SD**2
            step = np.linalg.solve(information, score.ravel()).reshape(coefficients.shape)
            coefficients += step / max(1.0, np.abs(step).max() / 2)
            if np.abs(step).max() < 1e-2:
                break
        return cls(variable, coefficients, np.linalg.cholesky(np.linalg.inv(information)), np.zeros(0))

    def drawn(self, rng: np.random.Generator) -> "_Regression":
        """With parameters from their approximate posterior."""
        residuals, sd = self.residuals, 1.0
        if len(residuals):
            df = max(len(residuals) - len(self.coefficients), 3)
            residuals = residuals * np.sqrt(len(residuals) / rng.chisquare(df))
            sd = residuals.std()
        error = sd * self.root @ rng.standard_normal(len(self.root))
        coefficients = self.coefficients + error.reshape(self.coefficients.shape)
        return replace(self, coefficients=coefficients, residuals=residuals)

    def values(self, design: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The quantiles at these uniform numbers. An amount's errors are those observed, so they keep any skew."""
        predicted = design @ self.coefficients
        if len(self.residuals):
            return predicted + np.quantile(self.residuals, levels, method="inverted_cdf")[:, None]
        below = category_probabilities(predicted).cumsum(axis=1)[:, :-1] < levels[:, None]
        return self.variable.options[below.sum(axis=1)]


def _matches(of_donors: np.ndarray, wanted: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Predictive mean matching: for each of these uniform numbers, one of the donors whose prediction is nearest."""
    order, count = np.argsort(of_donors[:, 0], kind="stable"), min(_DONORS, len(of_donors))
    first = np.clip(np.searchsorted(of_donors[order, 0], wanted[:, 0]) - count // 2, 0, len(order) - count)
    return order[first + (count * levels).astype(int)]


@dataclass(frozen=True, eq=False)
class CovariateImputer:
    """For the `fitted` data, and for new subjects like them. With a formula, it imputes the formula's variables."""

    fitted: Curves
    response: Response
    _for_new: dict[tuple[bytes, str], _Regression] = field(default_factory=dict)

    @cached_property
    def data(self) -> Curves:
        return self.fitted.plain

    def _within_formula(self, sources: np.ndarray, blank: np.ndarray) -> np.ndarray:
        """Beyond the known values, a spline or a log might not be defined."""
        if not self.fitted.schema.formula:
            return sources
        return np.where(blank, np.clip(sources, *np.nanquantile(self.data.covariates, [0, 1], axis=0)), sources)

    @cached_property
    def _curves(self) -> tuple[CurveModel, np.ndarray, np.ndarray]:
        """A model without covariates, and the centre and projection that give its predictions' principal scores."""
        ones = np.ones((self.data.n_subjects, 1))
        model = estimate(self.data, ones)
        predicted = Conditional(model, self.data, ones).mean
        centre, size, parts = predicted.mean(axis=0), model.basis.size, []
        for first in range(0, len(centre), size):
            variances, vectors = np.linalg.eigh(np.cov(predicted[:, first : first + size], rowvar=False))
            kept = np.flatnonzero(variances > _FAINTEST * variances[-1])[::-1][:3]
            part = vectors[:, kept] * np.sign(vectors[0, kept]) / np.sqrt(variances[kept])
            parts.append(np.pad(part, ((first, len(centre) - first - size), (0, 0))))
        return model, centre, np.hstack(parts)

    def _scores(self, data: Curves) -> np.ndarray:
        model, centre, projection = self._curves
        if data is not self.data and model.trends:
            model = replace(model, trends=model.trends.for_new_subjects())
        return (Conditional(model, data, np.ones((data.n_subjects, 1))).mean - centre) @ projection

    @cached_property
    def _own_scores(self) -> np.ndarray:
        return self._scores(self.data)

    @cached_property
    def _skewed(self) -> set[str]:
        return {each.name for each in skewed_with_blanks(self.data)}

    def _design(self, covariates: np.ndarray, used: np.ndarray, rest: np.ndarray) -> np.ndarray:
        centre, sd = self.data.covariate_centre[used], np.nanstd(self.data.covariates[:, used], axis=0)
        return np.column_stack([np.ones(len(rest)), (covariates[:, used] - centre) / np.where(sd > 0, sd, 1), rest])

    def _redraw(
        self, covariates: np.ndarray, variable: Variable, who: np.ndarray, terms: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Draw one variable's blanks again for these subjects, given the other covariates and `terms`."""
        unknown = np.isnan(self.data.covariates[:, variable.columns[0]])
        if not len(rows := np.flatnonzero(unknown & who)):
            return
        design = self._design(covariates, np.setdiff1d(np.arange(covariates.shape[1]), variable.columns), terms)
        donors = ~unknown & who if (~unknown & who).sum() > 3 * design.shape[1] else ~unknown
        rows = rows[np.argsort(np.abs(self._own_scores[rows, 0]), kind="stable")]  # So that labels make no difference.
        fit = _Regression.of(variable, design[donors], covariates[donors])
        drawn, levels = fit.drawn(rng), rng.random(len(rows))
        if variable.name in self._skewed:
            predicted = design[donors] @ fit.coefficients, design[rows] @ drawn.coefficients
            values = covariates[np.ix_(donors, variable.columns)][_matches(*predicted, levels)]
        else:
            values = drawn.values(design[rows], levels)
        covariates[np.ix_(rows, variable.columns)] = values

    def _blanks(self, n: int, seed: int) -> np.ndarray:
        """The blanks of the fitted covariates, (imputation, blank), by chained equations."""
        blank, rng, known = np.isnan(self.data.covariates), stream(seed, 2), ~np.isnan(self.response.y)
        with_outcome = np.hstack([self._own_scores, standardised(self.response.imputation_terms(self.data))])
        covariates, drawn = np.where(blank, self.data.covariate_centre, self.data.covariates), []
        lacking = [each for each in variables(self.data) if blank[:, each.columns[0]].any()]
        for sweeps in [_BURN_IN] + [_SWEEPS if len(lacking) > 1 else 1] * (n - 1):
            for each in lacking * sweeps:
                self._redraw(covariates, each, known, with_outcome, rng)
                self._redraw(covariates, each, ~known, self._own_scores, rng)
            drawn.append(covariates[blank])
        return np.array(drawn)

    def by_imputation(self, n: int, seed: int) -> Callable[[int], np.ndarray]:
        """A map from 0 ... n - 1 to the fitted subjects' completed `Curves.sources`."""
        blanks = self._blanks(n, seed) if self.data.lacks_covariates else np.zeros((n, 0))

        def completed(m: int) -> np.ndarray:
            covariates = self.data.covariates.copy()
            covariates[np.isnan(covariates)] = blanks[m]
            return self._within_formula(covariates, np.isnan(self.data.covariates))

        return completed

    @cached_property
    def _stacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted subjects' covariates and scores; several times over, if they must be imputed."""
        n = 10 if self.data.lacks_covariates else 1
        sets = list(map(self.by_imputation(n, 0), range(n)))
        return np.vstack(sets), np.tile(self._own_scores, (len(sets), 1))

    def completions(self, new: Curves) -> np.ndarray:
        """(completion, subject, column), given the visits and the other covariates. They don't depend on who else is
        new, since all subjects share the same evenly spread quantiles."""
        covariates, scores = np.repeat(new.plain.covariates, N_COMPLETIONS, axis=0), self._scores(new)
        scores, every = np.repeat(scores, N_COMPLETIONS, axis=0), variables(self.data)
        quantiles = np.tile(special.ndtr(even_normals(len(every), count=N_COMPLETIONS)), (new.n_subjects, 1))
        for each, levels in zip(every, quantiles.T, strict=True):
            known = ~np.isnan(covariates)
            for pattern in np.unique(known[~known[:, each.columns[0]]], axis=0):
                rows, key = np.flatnonzero((known == pattern).all(axis=1)), (pattern.tobytes(), each.name)
                if key not in self._for_new:
                    fitted, own_scores = self._stacked
                    self._for_new[key] = _Regression.of(each, self._design(fitted, pattern, own_scores), fitted)
                design = self._design(covariates[rows], pattern, scores[rows])
                covariates[np.ix_(rows, each.columns)] = self._for_new[key].values(design, levels[rows])
        completed = covariates.reshape(new.n_subjects, N_COMPLETIONS, -1).swapaxes(0, 1)
        return self._within_formula(completed, np.isnan(new.plain.covariates))
