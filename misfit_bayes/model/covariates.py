"""Missing covariates in the graph. `standard/gaps.py` describes their model.

The kernel takes each incomplete amount for a further curve with one score, of which a known value is a visit with all
but no noise. Its "subjects" are the cases, and its covariates a constant and the other columns.
"""

from typing import NamedTuple

import pytensor.tensor as pt

from misfit_bayes.families.records import Array
from misfit_bayes.model.inputs import GapInputs
from misfit_bayes.model.loadings import ForKernel, lower_inverse
from misfit_bayes.terms.base import Arrays


class CovariateModel(NamedTuple):
    """`sd` is None if no amount is missing."""

    inputs: GapInputs
    slopes: Array
    sd: Array

    def _coefficients(self, index: Array) -> Array:
        return pt.concatenate([pt.zeros(1), self.slopes])[index]

    def for_kernel(self, part: ForKernel) -> ForKernel:
        """Add a constant to the covariates, and move the amounts from there to the scores."""
        inputs, n_scores = self.inputs, part.slopes.shape[1]
        intercept, effects = part.linear[:, :1], part.linear[:, 1:]
        shift = pt.concatenate([pt.zeros((1, n_scores)), part.shift[inputs.plain_columns]])
        linear = pt.concatenate([intercept, pt.zeros_like(intercept), effects[:, inputs.plain_columns]], axis=1)
        if self.sd is None:
            return part._replace(shift=shift, linear=linear)
        # The amounts u have the errors triangle @ u - plain' (1, other covariates).
        triangle = pt.eye(self.sd.size) - self._coefficients(inputs.among_amounts)
        expected = self._coefficients(inputs.on_amounts) @ lower_inverse(triangle).T
        by_amount = part.shift[inputs.amount_columns]
        upper = pt.concatenate([pt.eye(n_scores), -by_amount.T], axis=1)
        lower = pt.concatenate([pt.zeros_like(by_amount), triangle / self.sd[:, None]], axis=1)
        noise = [part.noise.reshape((part.n_groups, -1)), pt.tile(inputs.amount_noise, (part.n_groups, 1))]
        return ForKernel(
            loadings=pt.concatenate([part.loadings, inputs.amount_loadings]),
            mean=pt.concatenate([part.mean, inputs.amount_means]),
            noise=pt.concatenate(noise, axis=1).ravel(),
            shift=pt.concatenate([shift + expected @ by_amount, expected], axis=1),
            slopes=pt.concatenate(
                [part.slopes, pt.tile(effects[:, inputs.amount_columns], (part.n_groups, 1))], axis=1
            ),
            linear=linear,
            root=upper if part.root is None else part.root @ upper,
            normaliser=part.normaliser - pt.log(self.sd).sum(),
            rest=lower,
        )

    def log_chances(self) -> Array:
        """Those of each case's levels."""
        logits = self._coefficients(self.inputs.on_logits) @ self.inputs.case_design
        odds = self.inputs.logit_owners @ pt.exp(logits)
        return (logits * self.inputs.case_chosen).sum(axis=0) - pt.log(1 + odds).sum(axis=0)


def sum_over_cases(terms: Array, rows: Arrays) -> Array:
    """From a log density for each case, or more, to one for each subject, or more."""
    if "mixed" not in rows:
        return terms
    first = terms[rows["first_case"]]
    odds = pt.exp(terms[rows["further_cases"]] - first[rows["mixed"]][rows["case_owner"]])
    return first[rows["mixed"]].inc(pt.log(pt.ones(rows["mixed"].size)[rows["case_owner"]].inc(odds)))
