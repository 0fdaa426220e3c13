"""The two-stage estimator: estimate an imputation model, impute, regress and pool."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.association import association_test
from misfit_bayes.curves.covariates import CovariateImputer
from misfit_bayes.curves.gaussian import Conditional, CurveModel
from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.bends import Bends, Nonlinear, check_nonlinear, measures
from misfit_bayes.data.covariates import completed
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.groups import check_by
from misfit_bayes.data.history import HistoryChoice, check_history, check_window
from misfit_bayes.display import counted
from misfit_bayes.errors import MAX_IMPUTATIONS, InputError, check_choice, check_count, check_probability, warn
from misfit_bayes.families.log_link import LogLink
from misfit_bayes.families.registry import FAMILIES, code_response
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import covariance_root, principal_components
from misfit_bayes.parallel import Seed, one_blas_thread, resolve_seed, run_all, stream
from misfit_bayes.pooling.imputations import Imputations, check_components, count_components
from misfit_bayes.pooling.pool import pool
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.regression.registry import NO_REGRESSION
from misfit_bayes.two_stage.clusters import cluster_columns
from misfit_bayes.two_stage.history import from_past_visits
from misfit_bayes.two_stage.models import Models, bootstrapped
from misfit_bayes.two_stage.parameters import ImputationParameters
from misfit_bayes.two_stage.suitability import LOG_LINK_CAUTION, components_given_outcome, usual_method

METHODS = ("MuC", "MeC", "MuU", "MeU")
_MODEL_SETS = 5  # With missing covariates, the curve model is the mean of those for this many imputations.


def _count_for_means(data: Curves, asked: int) -> int:
    """A mean method needs several imputations only of missing covariates."""
    return int(np.clip(asked, 20, 50)) if data.lacks_covariates else 1


def _outcome_design(data: Curves, response: Response, with_exposure: bool) -> np.ndarray:
    """The outcome's sufficient statistics, and any exposure, since a count says little without it."""
    exposure = [data.exposure] if with_exposure and data.exposure is not None and not response.levels else []
    return np.column_stack([response.indicators, *exposure])


def _components(model: CurveModel, design: np.ndarray, n_blind: int, response: Response) -> tuple[np.ndarray, ...]:
    if components_given_outcome(response.family):
        model, design = replace(model, effects=model.effects[:n_blind]), design[:, :n_blind]
    return principal_components(model.without(design, 1).covariance, model.basis)


@dataclass(frozen=True)
class TwoStage:
    """The MISFIT estimator of Petrovich, Reimherr and Daymont, and the three that they compare it with.

    Parameters
    ----------
    method
        Multiple ("Mu") or mean ("Me") imputation, conditional on the outcome ("C") or unconditional ("U").
        MuC is MISFIT, and MeU is PACE. A survival outcome needs MuU or MeU, and counts and gamma outcomes want MeU.
    n_components
        The number of components of each curve, or the share of variance that they must reach.
    n_imputations
        The mean methods use one, or 20 to 50 if covariates are missing.
    family
        "auto", or the name of one of `JointModel`'s.
    imputed
        "scores" draws only the scores that the regression uses; "curves" draws whole curves, as the bootstrap does.
    parameters
        Known `ImputationParameters`. By default they are estimated.
    bootstrap
        Estimate the parameters on a new resample of subjects for each imputation, which makes the imputations
        proper: the intervals then include the parameters' uncertainty.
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

    method: str = "MuC"
    n_components: float = 2
    n_imputations: int = 200
    _: KW_ONLY
    family: str = "auto"
    imputed: str = "scores"
    parameters: ImputationParameters | None = None
    bootstrap: bool = False
    prevalence: float | None = None
    by: str | None = None
    nonlinear: Nonlinear = None
    history: HistoryChoice = None
    window: float | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_by(self.by)
        check_window(self.window, check_history(self.history))
        if check_nonlinear(self.nonlinear) and self.method != "MeU":
            raise InputError(f"{self.method} imputes as if effects were straight lines. With nonlinear, use 'MeU'.")
        check_components(self.n_components)
        check_count("n_imputations", self.n_imputations, 2 if self._multiple else 1, MAX_IMPUTATIONS)
        if callable(self.family):
            raise InputError(NO_REGRESSION)
        check_choice("family", self.family, ("auto", *FAMILIES))
        check_choice("imputed", self.imputed, ("scores", "curves"))
        if self.prevalence is not None:
            check_probability("prevalence", self.prevalence)
        if not isinstance(self.parameters, ImputationParameters | None):
            raise InputError("parameters must be an mb.ImputationParameters.")
        if self.bootstrap and (self.parameters is not None or not self._multiple):
            raise InputError("bootstrap needs estimated parameters and a multiple-imputation method, MuC or MuU.")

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
        if response.history and (self.method != "MeU" or self.parameters is not None):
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
        """Impute, regress and pool. Bootstrap refits run on `executor`, if one is given."""
        return pool(self.impute(data, random_seed, executor=executor), n_components=self.n_components)

    @one_blas_thread()
    def impute(self, data: Curves, random_seed: Seed = None, *, executor: Any = None) -> Imputations:
        """The first stage alone."""
        seed, response = resolve_seed(random_seed), self.check(data)
        n = self.n_imputations if self._multiple else _count_for_means(data, self.n_imputations)
        covariates = CovariateImputer(data, response).by_imputation(n, seed)
        n_blind, known, outcome = 1 + data.covariates.shape[1], np.ones(data.n_subjects, dtype=bool), []
        if self._conditional:
            outcome, known = [_outcome_design(data, response, self.parameters is None)], ~np.isnan(response.y)

        seen, unseen = np.flatnonzero(known), np.flatnonzero(~known)
        fitted, unknown, context = data.take(seen), data.take(unseen), np.zeros((data.n_subjects, 0))

        def design_of(m: int) -> np.ndarray:
            own = completed(data, covariates(m)).covariates
            return np.column_stack([np.ones(data.n_subjects), own, context, *outcome])

        design = design_of(0)
        rank = max(6, int(self.n_components) + 1)

        if self.parameters is None:
            trends = Trends.of(data, response if self._conditional else None)
            if data.schema.cluster:
                columns = cluster_columns(fitted, design[known], n_blind, trends)
                context = np.zeros((data.n_subjects, columns.shape[1]))
                context[known] = columns
                design = design_of(0)
            sets = range(min(n, _MODEL_SETS) if data.lacks_covariates else 1)
            given = Models.fit(fitted, response, [design_of(m)[known] for m in sets], rank, trends)
            model, blind = given.whole, given.without(fitted, design[known], n_blind)
            overall = model.without(design[known], 1)
            eigenvalues, components = _components(model, design[known], n_blind, response)
        else:
            model = overall = marginal = self.parameters.marginal
            eigenvalues, components = self.parameters.components
            if self._conditional:
                model = self.parameters.conditional(response)
                marginal = model.without(design[known], 1) if components_given_outcome(response.family) else overall
            given, blind = Models.known(response, model), Models.known(response, marginal)
        count = count_components(self.n_components, eigenvalues)
        if self.imputed == "scores":
            components = components[..., :count]
        mean, projection = overall.effects[0], block_diag(*components)

        models, whole_curves = [given], self.imputed == "curves" or self.bootstrap or bool(response.bent)
        if self.bootstrap:
            strata = np.nan_to_num(response.y[known], nan=-1) if response.levels else np.zeros(fitted.n_subjects)
            strata = strata * response.n_betas + response.group_of(fitted)
            tasks = [(fitted, response, design_of(m)[known], strata, rank, model.trends, seed, m) for m in range(n)]
            models = run_all(bootstrapped, tasks, executor)

        @lru_cache(maxsize=1)
        def conditionals(index: int) -> list[tuple[np.ndarray, Conditional, np.ndarray | None]]:
            own = design_of(index)
            parts = [(seen[who], part) for who, part in models[index % len(models)].given(fitted, own[known])]
            parts += [(unseen[who], part) for who, part in blind.given(unknown, own[~known, :n_blind])]
            by_scores = self._multiple and not whole_curves
            return [(who, part, _score_root(part.covariance(projection)) if by_scores else None) for who, part in parts]

        def draw(m: int) -> np.ndarray:
            rng, curves = stream(seed, 0, m), np.empty((data.n_subjects, len(mean)))
            for who, part, root in conditionals(m if self.bootstrap or data.lacks_covariates else 0):
                if whole_curves:
                    curves[who] = part.draw(rng) if self._multiple else part.mean
                    continue
                scores = (part.mean - mean) @ projection
                if root is not None:
                    scores += np.einsum("nij,nj->ni", root, rng.standard_normal(scores.shape))
                curves[who] = mean + scores @ projection.T
            return curves.reshape(data.n_subjects, data.n_curves, -1)

        def predict(new: Curves, onto: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = partial(
                blind.for_new_subjects().gathered, new, np.column_stack([np.ones(new.n_subjects), new.covariates])
            )
            return own(lambda part: part.mean @ onto), own(lambda part: part.covariance(onto))

        rows = measures(response.bent, model.basis, data.n_curves)
        bends = Bends(rows, rows @ mean, np.sqrt(np.diag(rows @ overall.covariance @ rows.T)))

        def bend_sd(m: int) -> np.ndarray:
            covariance = given.gathered(data, design_of(m), lambda part: part.covariance(rows.T / bends.sd))
            return np.sqrt(np.einsum("njj->nj", covariance).clip(0))

        def own_components(m: int) -> np.ndarray:
            return _components(models[m].whole, design[known], n_blind, response)[1]

        # Where MeU stands in for MuC it has no bootstrap=True to turn to, so its intervals must hold as they are.
        stands_in = (
            self.method == usual_method(response.family, bool(response.bent)) == "MeU" and self.parameters is None
        )
        notes = self._separation(response, model, block_diag(*components[..., :count]))
        notes += model.trends.cautions(data) if model.trends else []
        if self._conditional and isinstance(response.family, LogLink):
            notes.append(f"{self.method} {LOG_LINK_CAUTION}")
        if data.sides.any():
            notes.append(
                f"{self.method} takes censored values as measured at their "
                "limits, which biases its effects. Only the joint model treats them as censored."
            )
        for note in notes:
            warn(note)
        notes += model.trends.notes(data) if model.trends else []
        if usual_method(response.family) != "MuC" and not (self._conditional or response.history):
            notes.append(f"{self.method} is blind to the outcome; MuC does not suit a {response.family.name} outcome.")
        imputations = Imputations(
            data=data,
            response=response,
            basis=model.basis,
            n=n,
            draw=draw,
            mean=mean.reshape(data.n_curves, -1),
            components=components,
            eigenvalues=eigenvalues,
            source=f"two-stage {self.method}" + (" with bootstrapped parameters" if self.bootstrap else ""),
            blind=predict,
            association=cache(
                partial(association_test, data, response.family.name, by=self.by, nonlinear=self.nonlinear)
            ),
            prevalence=self.prevalence,
            used_outcome=self._conditional,
            means_only=not self._multiple,
            test_caution=self._test_caution(data),
            notes=tuple(notes),
            interval_caution=self._interval_caution,
            own_components=own_components if self.bootstrap else None,
            model_errors=partial(given.errors, data, design) if stands_in else None,
            trends=model.trends,
            bends=bends if response.bent else None,
            bend_sd=bend_sd,
            imputed_covariates=covariates if data.lacks_covariates else None,
        )
        if not response.history:
            return imputations
        return from_past_visits(imputations, lambda m, seen: given.gathered(seen, design_of(m), lambda part: part.mean))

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
    def _interval_caution(self) -> str:
        if self.bootstrap or self.parameters is not None or not self._conditional:
            return ""
        cure = "bootstrap=True" if self._multiple else "MuC with bootstrap=True"
        return f"{self.method}'s intervals are too narrow with few visits; use {cure}"

    def _test_caution(self, data: Curves) -> str:
        visits = data.n_visits / data.n_subjects / data.n_curves
        if self._conditional and not self.bootstrap and self.parameters is None and visits < 10:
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
