"""Whether the joint model's level effects differ from those of an estimate that imputes without the outcome.

That estimate is less precise, but nothing in the outcome's distribution can mislead its curves.
"""

import numpy as np

from misfit_bayes.errors import quiet
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.results.labels import effect_labels
from misfit_bayes.results.steps import in_steps, measure, printed
from misfit_bayes.two_stage.estimator import TwoStage

_CLEAR_GAP = 2.5  # In the larger of the two sds. Estimates from the same data differ by less than either one's error.


def _causes(fit: JointFit) -> list[str]:
    family, causes = fit.response.family, []
    if fit.model.noise == "student_t":
        causes.append("gross errors, which only the joint model allows for")
    if fit.model.noise_sd or any(map(len, fit.scaling.waves)):
        causes.append("the size of the noise, which the two settle differently")
    if any(form.description for form in fit.forms):
        causes.append("the shape that was imposed on beta")
    if family.predicts_risk:
        causes.append("a strong effect, which the outcome-blind estimate shrinks")
    return [
        *causes,
        f"an outcome that the {family.name} family misfits, by its link or its tails (see plot_predictive_check)",
        "an effect through further components (raise n_components)",
    ]


def disagreement(fit: JointFit, two_stage: Pooled, seed: int) -> list[str]:
    """A sentence, if any level effect differs by more than chance."""
    source = two_stage.imputations
    with quiet():
        if source.used_outcome or not source.means_only:
            two_stage = TwoStage("MeU", two_stage.n_components, 20, family=fit.family, by=fit.model.by).fit(
                fit.data, seed
            )
        ours, blind = (each.effects().query("effect == 'level +1'") for each in (fit, two_stage))
    gaps = ((ours["estimate"] - blind["estimate"]).abs() / np.maximum(ours["sd"], blind["sd"]))[ours["sd"] > 0]
    if two_stage.separated or not (gaps > _CLEAR_GAP).any():
        return []
    row = [gaps.idxmax()]
    effect = effect_labels(ours.loc[row]).iloc[0]
    joint, other = (printed(in_steps(each.loc[row], fit.data, fit.response))[0] for each in (ours, blind))
    return [
        f"The joint model and the outcome-blind estimate (MeU) disagree by more than chance on {effect}: the "
        f"{measure(fit.response)} is {joint} against {other}. Find the cause before you trust either. "
        f"It is likely to be {'; or '.join(_causes(fit))}."
    ]
