"""Make the estimates that go beside the posterior, with the same regression as its own."""

from dataclasses import replace
from typing import Any

from misfit_bayes.comparison.history import HistoryComparison
from misfit_bayes.comparison.result import Comparison
from misfit_bayes.errors import InputError
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.parallel import Seed, resolve_seed
from misfit_bayes.pooling.history import HistoryImputations
from misfit_bayes.pooling.pool import pool
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.regression.registry import NO_REGRESSION
from misfit_bayes.standard.settings import Settings
from misfit_bayes.two_stage.estimator import TwoStage
from misfit_bayes.two_stage.history import last_values


def same_regression(two_stage: TwoStage, family: str, model: Settings) -> TwoStage:
    """With the joint model's family and terms, where it has none of its own."""
    terms: dict[str, Any] = {"by": two_stage.by or model.by, "nonlinear": two_stage.nonlinear or model.nonlinear}
    terms |= {"history": model.history, "window": model.window} if two_stage.history is None else {}
    return replace(two_stage, family=family if two_stage.family == "auto" else two_stage.family, **terms)


def compare(
    fit: JointFit,
    two_stage: TwoStage | Pooled | None = None,
    *,
    n_components: float | None = None,
    n_imputations: int = 200,
    random_seed: Seed = None,
) -> Comparison:
    """Set the posterior beside its pooled imputations and the two-stage estimate.

    Where the hazard follows the curve, a Cox model on the last measured value joins them.

    Parameters
    ----------
    two_stage
        Settings, or a result for the same data. The default is `TwoStage()`, whose method suits the family.
    n_components
        Of the pooled regressions. The default is that of `two_stage`, or else 2.
    random_seed
        The default is the fit's own, so a comparison repeats.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> fit = mb.JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False)
    >>> compare(fit, n_imputations=20).table["method"].unique().tolist()
    ['posterior', 'projected posterior', 'pooled', 'two-stage']
    """
    if not isinstance(fit, JointFit) or not isinstance(two_stage, TwoStage | Pooled | None):
        raise InputError("compare takes the result of JointModel().fit(data), and optionally a TwoStage or its result.")
    if not fit.response.family.built_in:
        raise InputError(NO_REGRESSION)
    seed = resolve_seed(fit.sampler["random_seed"] if random_seed is None else random_seed)
    if n_components is None:
        n_components = fit.pooled_components if two_stage is None else two_stage.n_components
    pooled = pool(fit.impute(n_imputations, seed), n_components=n_components)
    if two_stage is None:
        count = 1 if fit.response.history else pooled.n_components
        two_stage = TwoStage(n_components=count, n_imputations=n_imputations, prevalence=fit.model.prevalence)
    if isinstance(two_stage, TwoStage):
        two_stage = same_regression(two_stage, fit.family, fit.model).fit(fit.data, seed)
    same_data = two_stage.data.domain == fit.data.domain and two_stage.data.to_frame().equals(fit.data.to_frame())
    same_terms = two_stage.family == fit.family and two_stage.rubin.names == pooled.rubin.names
    if not (same_data and same_terms):
        raise InputError(
            "The two-stage result must have the fit's data, family, by, nonlinear and history, and the same "
            "n_components."
        )
    if isinstance(two_stage.imputations, HistoryImputations):
        return HistoryComparison(fit, pooled, two_stage, pool(last_values(two_stage.imputations)))
    return Comparison(fit, pooled, two_stage)
