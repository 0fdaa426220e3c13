"""The two-stage estimator: estimate an imputation model, impute, regress and pool."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.association import association_test
from misfit_bayes.curves.covariates import CovariateImputer
from misfit_bayes.curves.gaussian import N_ERRORS, Conditional, CurveModel
from misfit_bayes.data.bends import Bends, Nonlinear, check_nonlinear, measures
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.groups import check_by
from misfit_bayes.data.history import HistoryChoice, check_history, check_window
from misfit_bayes.display import counted
from misfit_bayes.errors import MAX_IMPUTATIONS, InputError, check_choice, check_count, check_probability, warn
from misfit_bayes.families.log_link import LogLink
from misfit_bayes.families.registry import FAMILIES, code_response
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.parallel import Seed, one_blas_thread, resolve_seed, stream
from misfit_bayes.pooling.imputations import Imputations, check_components, count_components
from misfit_bayes.pooling.pool import pool
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.regression.registry import NO_REGRESSION
from misfit_bayes.two_stage.first_stage import Design, FirstStage
from misfit_bayes.two_stage.history import from_past_visits
from misfit_bayes.two_stage.limits import with_expected_values
from misfit_bayes.two_stage.parameters import ImputationParameters
from misfit_bayes.two_stage.suitability import usual_method

METHODS = ("MuC", "MeC", "MuU", "MeU")


def _count_for_means(data: Curves, asked: int) -> int:
    """A mean method needs several imputations only of missing covariates."""
    return int(np.clip(asked, 20, 50)) if data.lacks_covariates else 1


def _outcome_design(data: Curves, response: Response, with_exposure: bool) -> np.ndarray:
    """The outcome's sufficient statistics, and any exposure, since a count says little without it."""
    exposure = [data.exposure] if with_exposure and data.exposure is not None and not response.levels else []
    return np.column_stack([response.indicators, *exposure])


@dataclass(frozen=True)
class TwoStage:
    """The MISFIT estimator of Petrovich, Reimherr and Daymont, and the three that they compare it with.

    Parameters
    ----------
    method
        Multiple ("Mu") or mean ("Me") imputation, conditional on the outcome ("C") or unconditional ("U").
        MuC is MISFIT, and MeU is PACE. "auto" is MuC, or MeU for counts, gamma outcomes, survival and `nonlinear`.
    n_components
        The number of components of each curve, or the share of variance that they must reach.
    n_imputations
        The mean methods use one, or 20 to 50 if covariates are missing.
    family
        "auto", or the name of one of `JointModel`'s.
    imputed
        "scores" keeps only the scores that the regression uses, and "curves" keeps them all.
    parameters
        Known `ImputationParameters`. By default they are estimated.
    bootstrap
        Include the error of estimated parameters in the intervals. Each imputation then has a bootstrap draw of its
        own, which makes the imputations proper. False gives the paper's method, which takes them as known.
    prevalence
        The event rate in the population that a case-control sample came from.
    by
        As in `JointModel`. Each group also gets an imputation model of its own.
    nonlinear
        As in `JointModel`. It needs MeU, which regresses on the bend's expected value given the visits.
    history, window
        As in `JointModel`. Events during the visits need MeU, and a Cox model then follows each curve as the earlier
        visits predict it.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> result = TwoStage(n_imputations=20).fit(mb.datasets.pbc(), random_seed=1)
    >>> bool(result.contrast(1.0)["lower"].item() > 0)
    True
    """

    method: str = "auto"
    n_components: float = 2
    n_imputations: int = 200
    _: KW_ONLY
    family: str = "auto"
    imputed: str = "scores"
    parameters: ImputationParameters | None = None
    bootstrap: bool = True
    prevalence: float | None = None
    by: str | None = None
    nonlinear: Nonlinear = None
    history: HistoryChoice = None
    window: float | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", *METHODS))
        check_by(self.by)
        check_window(self.window, check_history(self.history))
        if check_nonlinear(self.nonlinear) and self.method not in ("auto", "MeU"):
            raise InputError(f"{self.method} imputes as if effects were straight lines. With nonlinear, use 'MeU'.")
        check_components(self.n_components)
        check_count("n_imputations", self.n_imputations, 1 if self.method.startswith("Me") else 2, MAX_IMPUTATIONS)
        if callable(self.family):
            raise InputError(NO_REGRESSION)
        check_choice("family", self.family, ("auto", *FAMILIES))
        check_choice("imputed", self.imputed, ("scores", "curves"))
        if self.prevalence is not None:
            check_probability("prevalence", self.prevalence)
        if not isinstance(self.parameters, ImputationParameters | None):
            raise InputError("parameters must be an mb.ImputationParameters.")

    @property
    def _multiple(self) -> bool:
        return self.method.startswith("Mu")

    @property
    def _conditional(self) -> bool:
        return self.method.endswith("C")

    def check(self, data: Curves) -> Response:
        """Refuse data that don't suit these settings; return their coded outcome."""
        response = code_response(data, self.family, self.by, self.nonlinear, check_history(self.history), self.window)
        response.prevalence_shift(self.prevalence)
        if response.history and (self.method not in ("auto", "MeU") or self.parameters is not None):
            raise InputError(
                "For events during the visits, the two-stage estimator is TwoStage('MeU'), with estimated parameters."
            )
        if self._conditional and response.family.takes_followup:
            raise InputError(
                f"{self.method} conditions on the outcome, which the paper does not define for "
                f"{response.family.name}. Use MeU or MuU."
            )
        if self.parameters is not None:
            self.parameters.check(data)
        return response

    def fit(self, data: Curves, random_seed: Seed = None, *, executor: Any = None) -> Pooled:
        """Impute, regress and pool. With blanks or limits, the first stage's several fits run on any `executor`."""
        return pool(self.impute(data, random_seed, executor=executor), n_components=self.n_components)

    @one_blas_thread()
    def impute(self, data: Curves, random_seed: Seed = None, *, executor: Any = None) -> Imputations:
        """The first stage alone."""
        response = self.check(data)
        method = usual_method(response) if self.method == "auto" else self.method
        return replace(self, method=method)._impute(data, response, resolve_seed(random_seed), executor)

    def _first_stage(self, data: Curves, response: Response, n: int, seed: int, executor: Any) -> FirstStage:
        further, known = np.zeros((data.n_subjects, 0)), np.ones(data.n_subjects, dtype=bool)
        if self._conditional:
            further, known = _outcome_design(data, response, self.parameters is None), ~np.isnan(response.y)
        design = Design(data, CovariateImputer(data, response).by_imputation(n, seed), further, known)
        if self.parameters is not None:
            return FirstStage.given(self.parameters, response, design, self._conditional)
        rank, count = max(6, int(self.n_components) + 1), (n if self._multiple else N_ERRORS) * self.bootstrap
        # The mean methods' numbers don't depend on the seed, unless covariates are blank.
        return FirstStage.fit(response, design, self._conditional, rank, n, count, seed * self._multiple, executor)

    def _drawing(self, first: FirstStage, projection: np.ndarray, seed: int) -> Callable[[int], np.ndarray]:
        """`Imputations.draw`. Subjects without an outcome are imputed blind to it."""
        data, mean, n_blind = first.design.data, first.overall.effects[0], first.design.n_blind
        seen, unseen = np.flatnonzero(first.design.known), np.flatnonzero(~first.design.known)
        unknown = with_expected_values(data.take(unseen), first.blind, first.design(0)[unseen, :n_blind])
        proper = self._multiple and bool(first.bootstrapped)
        models = first.bootstrapped if proper else [first.estimate]
        copies = list(map(first.estimate.grouped, first.copies)) if self._multiple else [first.expected]
        whole_curves = self.imputed == "curves" or proper or bool(first.response.bent)
        all_alike = len(models) == len(copies) == 1 and not data.lacks_covariates

        @lru_cache(maxsize=1)
        def conditionals(m: int) -> list[tuple[np.ndarray, Conditional, np.ndarray | None]]:
            design, given, copy = first.design(m), models[m % len(models)].given, copies[m % len(copies)]
            parts = [(seen[who], part) for who, part in given(copy, design[seen])]
            parts += [(unseen[who], part) for who, part in first.blind.given(unknown, design[unseen, :n_blind])]
            by_scores = self._multiple and not whole_curves
            return [(who, part, _score_root(part.covariance(projection)) if by_scores else None) for who, part in parts]

        def draw(m: int) -> np.ndarray:
            rng, curves = stream(seed, 0, m), np.empty((data.n_subjects, len(mean)))
            for who, part, root in conditionals(0 if all_alike else m):
                if whole_curves:
                    curves[who] = part.draw(rng) if self._multiple else part.mean
                    continue
                scores = (part.mean - mean) @ projection
                if root is not None:
                    scores += np.einsum("nij,nj->ni", root, rng.standard_normal(scores.shape))
                curves[who] = mean + scores @ projection.T
            return curves.reshape(data.n_subjects, data.n_curves, -1)

        return draw

    def _impute(self, data: Curves, response: Response, seed: int, executor: Any) -> Imputations:
        n = self.n_imputations if self._multiple else _count_for_means(data, self.n_imputations)
        first = self._first_stage(data, response, n, seed, executor)
        model, mean, known = first.estimate.whole, first.overall.effects[0], first.design.known
        eigenvalues, components = self.parameters.components if self.parameters else first.components(first.estimate)
        count = count_components(self.n_components, eigenvalues)
        if self.imputed == "scores":
            components = components[..., :count]
        rows = measures(response.bent, model.basis, data.n_curves)
        bends = Bends(rows, rows @ mean, np.sqrt(np.diag(rows @ first.overall.covariance @ rows.T)))

        def bend_sd(m: int) -> np.ndarray:
            onto = rows.T / bends.sd
            covariance = first.estimate.gathered(first.expected, first.design(m), lambda part: part.covariance(onto))
            return np.sqrt(np.einsum("njj->nj", covariance).clip(0))

        def own_components(m: int) -> np.ndarray:
            return first.components(first.bootstrapped[m])[1]

        def model_errors() -> Iterator[np.ndarray]:
            design = first.design(0)[known]
            own = first.estimate.means(first.expected, design)
            for models in first.bootstrapped:
                error = np.zeros((data.n_subjects, len(mean)))
                error[known] = models.means(first.expected, design) - own
                yield error

        notes = self._separation(response, model, block_diag(*components[..., :count]))
        notes += model.trends.cautions(data) if model.trends else []
        if self._conditional and isinstance(response.family, LogLink):
            notes.append(
                f"{self.method} takes the curves' mean to be linear in the outcome, which a log link contradicts: a "
                "strong effect can come out at half its size. Use MeU, which is the default."
            )
        for note in notes:
            warn(note)
        notes += model.trends.notes(data) if model.trends else []
        imputations = Imputations(
            data=data,
            response=response,
            basis=model.basis,
            n=n,
            draw=self._drawing(first, block_diag(*components), seed),
            mean=mean.reshape(data.n_curves, -1),
            components=components,
            eigenvalues=eigenvalues,
            source=f"two-stage {self.method}",
            blind=first.predict,
            association=cache(
                partial(association_test, data, response.family.name, by=self.by, nonlinear=self.nonlinear)
            ),
            prevalence=self.prevalence,
            used_outcome=self._conditional,
            means_only=not self._multiple,
            test_caution=self._test_caution(data),
            notes=tuple(notes),
            bootstrapped=bool(first.bootstrapped),
            interval_caution=self._interval_caution,
            own_components=own_components if first.bootstrapped and self._multiple else None,
            model_errors=model_errors if first.bootstrapped and not self._multiple else None,
            trends=model.trends,
            bends=bends if response.bent else None,
            bend_sd=bend_sd,
            imputed_covariates=first.design.covariates if data.lacks_covariates else None,
        )
        return from_past_visits(imputations, first) if response.history else imputations

    def _separation(self, response: Response, model: CurveModel, projection: np.ndarray) -> list[str]:
        """Theorem 1: the logistic model degenerates as the classes' Mahalanobis distance grows."""
        if not (response.levels and not response.family.takes_followup):
            return []
        fewest = np.bincount(response.y[~np.isnan(response.y)].astype(int)).min()
        if fewest < 2 * (projection.shape[1] + 1):
            few = counted(fewest, "subject")
            return [f"Risk of separation: the rarest outcome level has only {few}. Prefer the joint model."]
        if not self._conditional:
            return []
        gaps = model.effects[1 - len(response.levels) :] @ projection
        covariance = projection.T @ model.covariance @ projection
        distance = np.sqrt((gaps.T * np.linalg.solve(covariance, gaps.T)).sum(axis=0).max())
        if distance < 4:
            return []
        return [
            f"Near separation: the classes' mean curves lie {distance:.1f} standard deviations apart, so the logistic "
            "coefficients are unstable (the paper's Theorem 1). Use fewer components, or the joint model."
        ]

    @property
    def _overconfident(self) -> bool:
        """The outcome entered the imputations, by estimated parameters, and they are not proper."""
        return self._conditional and self.parameters is None and not (self.bootstrap and self._multiple)

    @property
    def _interval_caution(self) -> str:
        cure = "bootstrap=True" if self._multiple else "MuC"
        return f"{self.method}'s intervals are too narrow with few visits; use {cure}" * self._overconfident

    def _test_caution(self, data: Curves) -> str:
        visits = data.n_visits / data.n_subjects / data.n_curves
        if self._overconfident and visits < 10:
            return (
                f"With {visits:.1f} visits a subject, {self.method}'s tests reject true nulls too often (in the "
                "paper, MuC rejected 32% with two visits and 12% with five). Use association_test."
            )
        return ""


def _score_root(covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return covariance_root(covariance)
