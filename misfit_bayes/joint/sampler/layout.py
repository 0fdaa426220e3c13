"""The data as the kernel reads them: long records shortened, and a subject who lacks covariates as several cases."""

from typing import NamedTuple

import numpy as np

from misfit_bayes.families.records import NoInputs
from misfit_bayes.joint.graph.inputs import GapInputs, KernelInputs, NormaliserInputs
from misfit_bayes.joint.standard.gaps import Gaps
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.kernel.blocks import Blocks, reduce_visits
from misfit_bayes.priors import Priors

_AMOUNT_NOISE = 3e-3  # With less, rounding would show in the density.


class Layout(NamedTuple):
    """The kernel's visit at each of `position` is the problem's visit `source`, unless records were shortened."""

    visits: KernelInputs
    normaliser: NormaliserInputs
    position: np.ndarray
    source: np.ndarray


def _plain_columns(gaps: Gaps) -> np.ndarray:
    return np.setdiff1d(np.arange(gaps.covariates.shape[1]), gaps.amounts)


def _design(gaps: Gaps) -> np.ndarray:
    return np.column_stack([np.ones(len(gaps.subject)), gaps.filled[:, _plain_columns(gaps)]])


def _by_case(gaps: Gaps, counts: np.ndarray, basis: np.ndarray, value: np.ndarray) -> tuple[Blocks, np.ndarray]:
    """Each case's visits, and then its known amounts; and which visit each of those is, or -1."""
    amounts, totals = gaps.filled[:, gaps.amounts], counts.sum(axis=1)
    known, own = ~np.isnan(amounts), totals[gaps.subject]
    case = np.repeat(np.arange(len(own)), own + known.sum(axis=1))
    rank = np.arange(len(case)) - np.searchsorted(case, case)
    real = rank < own[case]
    source = np.where(real, (np.cumsum(totals) - totals)[gaps.subject[case]] + rank, -1)
    rows, values = np.where(real[:, None], basis[source], np.eye(basis.shape[1])[0]), value[source]
    values[~real] = amounts[known]
    return Blocks.arrange(np.hstack([counts[gaps.subject], known]), rows, values, _design(gaps)), source


def lay_out(problem: Problem, spans: np.ndarray, weighted: bool, reduce: bool) -> Layout:
    """`spans` has each curve's first score and its number of scores."""
    counts, basis, value, spare = problem.counts, problem.basis, problem.value, np.zeros(problem.n_curves)
    reduce = reduce and not weighted and counts.max() > problem.n_basis
    if reduce:
        counts, basis, value, spare = reduce_visits(counts, basis, value)
    source = np.arange(len(value))
    if gaps := problem.gaps:
        blocks, source = _by_case(gaps, counts, basis, value)
        firsts = spans.sum(axis=1).max() + np.arange(len(gaps.amounts))
        spans = np.vstack([spans, np.column_stack([firsts, np.ones_like(firsts)])])
    else:
        blocks = Blocks.arrange(counts, basis, value, problem.covariates) if reduce else problem.blocks
    sizes = blocks.sizes(spans, problem.family.kernel_code, problem.n_predictors, weighted)
    constant = -0.5 * np.log(2 * np.pi) * len(problem.value)
    if not gaps:  # Otherwise each case has its own.
        constant += problem.family.fixed_log_likelihood(problem.y[~np.isnan(problem.y)])
    return Layout(
        KernelInputs(sizes, blocks.edges, blocks.basis, blocks.value, blocks.scale, blocks.covariates),
        NormaliserInputs(problem.counts.sum(axis=0).astype(float), spare, constant),
        blocks.position[source >= 0],
        source[source >= 0],
    )


def gap_inputs(problem: Problem, priors: Priors, spans: np.ndarray) -> GapInputs | NoInputs:
    if not (gaps := problem.gaps):
        return NoInputs()
    plain, n_logits, n_amounts = _plain_columns(gaps), gaps.chosen.shape[1], len(gaps.amounts)
    index = np.zeros(gaps.free.shape, dtype=np.int64)
    index[gaps.free] = 1 + np.arange(gaps.free.sum())
    on_plain, widest = index[np.r_[0, 1 + plain]], spans[:, 1].max()
    n_scores, n_known = spans.sum(axis=1).max() + n_amounts, (~np.isnan(gaps.filled[:, gaps.amounts])).sum(axis=1)
    return GapInputs(
        slope_sd=np.full(gaps.free.sum(), priors.covariate_sd),
        amount_sd=np.full(n_amounts, priors.covariate_sd),
        plain_columns=plain,
        amount_columns=gaps.amounts,
        on_logits=on_plain[:, :n_logits].T,
        on_amounts=on_plain[:, n_logits:],
        among_amounts=index[1 + gaps.amounts, n_logits:].T,
        logit_owners=gaps.owners,
        n_with_levels=len(gaps.with_levels),
        amount_loadings=np.tile(np.eye(problem.n_basis * widest)[0], n_amounts),
        amount_means=np.zeros(n_amounts * problem.n_basis),
        amount_noise=np.full(n_amounts, _AMOUNT_NOISE),
        precision_size=n_scores**2 if widest < n_scores else 0,
        case_subject=gaps.subject,
        first_case=gaps.first,
        case_design=_design(gaps).T,
        case_chosen=gaps.chosen.T,
        case_constant=-n_known * np.log(np.sqrt(2 * np.pi) * _AMOUNT_NOISE),
    )
