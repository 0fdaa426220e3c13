"""Studies of the two comparisons: of beta's shapes, and against plain regressions."""

from dataclasses import replace

import numpy as np

from misfit_bayes.comparison.cross_validation import cross_validate
from misfit_bayes.comparison.plain import COVARIATES
from misfit_bayes.comparison.shapes import compare_shapes
from misfit_bayes.data.curves import Curves
from misfit_bayes.parallel import stream
from misfit_bayes.results.periods import period_edges
from misfit_bayes.shapes import NAMES, ShapeChoice
from misfit_bayes.simulation import designs
from misfit_bayes.simulation.designs import TIME
from misfit_bayes.simulation.study import Study


def with_shape(seed: int, truth: str, n_subjects: int = 800) -> Curves:
    """Six visits each, of a curve that explains a third of a Gaussian outcome's variance. A period is any third."""
    simulated, rng = designs.glm("gaussian", n_subjects, 6, random_seed=seed), stream(seed, 1)
    third = np.minimum(3 * TIME // 1, 2) == rng.integers(3)
    beta = 1.0 * {"constant": np.ones_like(TIME), "linear": 3 * TIME - 1, "last": TIME == 1, "periods": third}[truth]
    eta = simulated.curves @ beta / np.sqrt(beta @ designs.matern() @ beta)
    return replace(simulated.data, outcome=rng.normal(eta, np.sqrt(2)))


def _shapes(seed: int, truth: str) -> dict[str, float]:
    """The nearest default shape to one period is "periods", of three heights. "One period" adds each third alone."""
    data = with_shape(seed, "periods" if truth == "one period" else truth)
    shapes: dict[str, ShapeChoice] | None = None
    if truth == "one period":
        edges = period_edges(data, None)
        thirds = {f"third {k}": edges[k : k + 2] for k in range(3)}
        shapes = {**{name: name for name in NAMES}, "periods": edges, **thirds}
        truth = f"third {stream(seed, 1).integers(3)}"  # The first draw of `with_shape`.
    result = compare_shapes(data, shapes=shapes, random_seed=seed, cores=1)
    gap, error = result.table.loc[[truth], ["elpd_diff", "se_diff"]].to_numpy()[0]
    converged = float(np.mean([fit.converged for fit in result.fits.values()]))
    return {"first": gap == 0, "within one se": -gap <= error, "converged": converged}


def _no_gain(seed: int, family: str) -> dict[str, float]:
    """A covariate drives curve and outcome, and the curve adds nothing."""
    data = designs.glm(family, 150, betas=[0.0], confounding=0.7, random_seed=seed).data
    result = cross_validate(data, folds=3, random_seed=seed, cores=1)
    row = result.table.loc[[COVARIATES]]
    gains = np.r_[row.filter(regex="(rmse|brier)_upper").iloc[0] < 0, row.filter(regex="(auc|index)_lower").iloc[0] > 0]
    return {"gain in loss": gains[0], "gain in any score": gains.any(), "converged": result.converged}


STUDIES = (
    Study(
        "shapes",
        _shapes,
        [{"truth": truth} for truth in ("constant", "linear", "last", "periods", "one period")],
        50,
        description="how often compare_shapes finds the true shape",
    ),
    Study(
        "no-gain",
        _no_gain,
        [{"family": "gaussian"}, {"family": "binary"}],
        100,
        description="how often cross-validation claims a gain over the covariates that is not there",
    ),
)
