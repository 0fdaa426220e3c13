"""Missing covariates in the graph. `standard/gaps.py` describes their model.

The kernel takes each incomplete amount for a further curve with one score, of which a known value is a visit with all
but no noise. Its "subjects" are the cases, and its covariates a constant and the other columns.
"""

from collections.abc import Collection
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from misfit_bayes.families.records import Array
from misfit_bayes.joint.graph.inputs import GapInputs
from misfit_bayes.joint.graph.loadings import ForKernel
from misfit_bayes.kernel.small_matrices import LowerInverse


def _matrix(flat: Array, n_rows: Array, n_columns: Array) -> Array:
    """Either may be zero, so neither can be inferred."""
    return flat.reshape((n_rows, n_columns))


class CovariateModel(NamedTuple):
    inputs: GapInputs
    slopes: Array
    sd: Array

    def _coefficients(self, index: Array, n_rows: Array, n_columns: Array) -> Array:
        return _matrix(pt.concatenate([pt.zeros(1), self.slopes])[index], n_rows, n_columns)

    def for_kernel(self, part: ForKernel) -> ForKernel:
        """Add the amounts to the scores, and take them from the covariates."""
        inputs, n_amounts, n_scores = self.inputs, self.sd.size, part.slopes.shape[1]
        n_plain = inputs.plain_columns.size + 1
        # The amounts u have the errors triangle @ u - plain' (1, other covariates).
        triangle = pt.eye(n_amounts) - self._coefficients(inputs.among_amounts, n_amounts, n_amounts)
        expected = self._coefficients(inputs.on_amounts, n_plain, n_amounts) @ LowerInverse()(triangle).T
        by_amount = part.shift[inputs.amount_columns]
        shift = pt.concatenate([pt.zeros((1, n_scores)), part.shift[inputs.plain_columns]]) + expected @ by_amount
        upper = pt.concatenate([pt.eye(n_scores), -by_amount.T], axis=1)
        if part.root is not None:
            upper = part.root @ upper
        lower = pt.concatenate([pt.zeros((n_amounts, n_scores)), triangle / self.sd[:, None]], axis=1)
        intercept, effects = part.linear[:, :1], part.linear[:, 1:]
        return ForKernel(
            loadings=pt.concatenate([part.loadings, inputs.amount_loadings]),
            mean=pt.concatenate([part.mean, inputs.amount_means]),
            noise=pt.concatenate([part.noise, inputs.amount_noise]),
            shift=pt.concatenate([shift, expected], axis=1),
            slopes=pt.concatenate([part.slopes, effects[:, inputs.amount_columns]], axis=1),
            linear=pt.concatenate([intercept, 0 * intercept, effects[:, inputs.plain_columns]], axis=1),
            root=pt.concatenate([upper, lower]),
        )

    def log_terms(self) -> Array:
        """What the kernel leaves out of each case's log density: its levels' chances, and constants."""
        inputs, n_cases, n_plain = self.inputs, self.inputs.case_subject.size, self.inputs.plain_columns.size + 1
        n_logits = inputs.on_logits.size // n_plain
        logits = self._coefficients(inputs.on_logits, n_logits, n_plain) @ _matrix(inputs.case_design, n_plain, n_cases)
        odds = _matrix(inputs.logit_owners, inputs.n_with_levels[0], n_logits) @ pt.exp(logits)
        chances = (logits * _matrix(inputs.case_chosen, n_logits, n_cases)).sum(axis=0) - pt.log1p(odds).sum(axis=0)
        return chances - pt.log(self.sd).sum() + inputs.case_constant


def add_covariate_model(inputs: GapInputs, lacking: Collection[str]) -> CovariateModel:
    slopes = pm.Normal("covariate_slopes", 0, inputs.slope_sd)
    sd = pt.zeros(0) if "covariate_sd" in lacking else pm.HalfNormal("covariate_sd", inputs.amount_sd)
    return CovariateModel(inputs, slopes, sd)


def sum_over_cases(terms: Array, subject: Array, first: Array) -> Array:
    """Each subject's log of the sum of exp(terms), for terms that may be padded to whole blocks."""
    reference = disconnected_grad(terms[first])
    return reference + pt.log(pt.zeros_like(reference)[subject].inc(pt.exp(terms[: subject.size] - reference[subject])))
