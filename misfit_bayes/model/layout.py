"""The data as the kernel reads them: long records shortened, and a subject who lacks covariates as several cases."""

import numpy as np

from misfit_bayes.kernel.blocks import Blocks, in_lanes, pad, reduce_visits
from misfit_bayes.standard.gaps import Gaps
from misfit_bayes.standard.problem import Problem
from misfit_bayes.terms.base import Arrays, Term

AMOUNT_NOISE = 3e-3  # With less, rounding would show in the density.
BY_SLOT = ("edges", "basis", "value", "scale")  # With delayed entry, these also come without the visits.


def plain_columns(gaps: Gaps) -> np.ndarray:
    return np.setdiff1d(np.arange(gaps.covariates.shape[1]), gaps.amounts)


def case_design(gaps: Gaps) -> np.ndarray:
    return np.column_stack([np.ones(len(gaps.subject)), gaps.filled[:, plain_columns(gaps)]])


def _by_case(
    gaps: Gaps, group: np.ndarray, counts: np.ndarray, basis: np.ndarray, value: np.ndarray
) -> tuple[Blocks, np.ndarray]:
    """Each case's visits, and then its known amounts; and which visit each of those is, or -1."""
    amounts, totals = gaps.filled[:, gaps.amounts], counts.sum(axis=1)
    known, own = ~np.isnan(amounts), totals[gaps.subject]
    case = np.repeat(np.arange(len(own)), own + known.sum(axis=1))
    rank = np.arange(len(case)) - np.searchsorted(case, case)
    real = rank < own[case]
    source = np.where(real, (np.cumsum(totals) - totals)[gaps.subject[case]] + rank, -1)
    rows, values = np.tile(np.eye(basis.shape[1])[0], (len(case), 1)), np.empty(len(case))
    rows[real], values[real], values[~real] = basis[source[real]], value[source[real]], amounts[known]
    counts = np.hstack([counts[gaps.subject], known])
    return Blocks.arrange(counts, rows, values, case_design(gaps), group[gaps.subject]), source


def _case_rows(problem: Problem) -> Arrays:
    """Where levels are missing: each subject's first case; the other cases; and whose those are, among the `mixed`."""
    if not (gaps := problem.gaps) or not gaps.with_levels:
        return {}
    further = np.setdiff1d(np.arange(len(gaps.subject)), gaps.first)
    mixed, owner = np.unique(gaps.subject[further], return_inverse=True)
    return {"first_case": gaps.first, "further_cases": further, "mixed": mixed, "case_owner": owner}


def visit_rows(problem: Problem, spans: np.ndarray, weighted: bool) -> Arrays:
    """The arrays of `kernel.memory.Visits`, and those of the terms that the kernel leaves out of a subject's density.

    `tallies` has each group's and curve's number of visits, and then their squares that no curve can explain. The
    kernel's visit at each of `position` is the problem's visit `source`, and that at each of `censored_position` has
    the latent depth `depth_source`.
    """
    counts, basis, value, spare = problem.counts, problem.basis, problem.value, np.zeros(problem.counts.shape)
    if reduce := not (weighted or problem.side.any()) and counts.max() > problem.n_basis:
        counts, basis, value, spare = reduce_visits(counts, basis, value)
    source, of_subjects = np.arange(len(value)), (problem.covariates, problem.group)
    unit = np.where(problem.side, 1, problem.value_unit)  # A latent value has the standardised one.
    constant = -np.bincount(problem.subject, np.log(np.sqrt(2 * np.pi) * unit), problem.n_subjects)
    if gaps := problem.gaps:
        blocks, source = _by_case(gaps, problem.group, counts, basis, value)
        firsts = spans.sum(axis=1).max() + np.arange(len(gaps.amounts))
        spans = np.vstack([spans, np.column_stack([firsts, np.ones_like(firsts)])])
        constant -= (~np.isnan(gaps.covariates[:, gaps.amounts])).sum(axis=1) * np.log(
            np.sqrt(2 * np.pi) * AMOUNT_NOISE
        )
    else:
        blocks = Blocks.arrange(counts, basis, value, *of_subjects) if reduce else problem.blocks
    members = np.eye(problem.n_groups)[problem.group]
    rows = {
        "tallies": np.einsum("ng,knc->kgcn", members, [problem.counts, spare]).reshape(-1, problem.n_subjects),
        "visit_constant": constant[problem.rank],
        "rank": problem.rank,
    }
    if problem.n_clusters:
        rows["lane_cluster"] = in_lanes(problem.cluster[problem.case_subjects, None], blocks.strata)[:, 0]
    if problem.enter_late:  # Known amounts still count.
        none = 0 * counts, basis[:0], value[:0]
        unseen = _by_case(gaps, problem.group, *none)[0] if gaps else Blocks.arrange(*none, *of_subjects)
        rows |= {f"unseen_{name}": getattr(unseen, name) for name in BY_SLOT}
    if weighted:
        rows |= {"position": blocks.position[source >= 0], "source": source[source >= 0], "owner": problem.subject}
    if problem.side.any():
        own = (source >= 0) & (problem.side[source] != 0)
        rows |= {"censored_position": blocks.position[own], "side": 1.0 * problem.side[source[own]]}
        rows["depth_source"] = (np.cumsum(problem.side != 0) - 1)[source[own]]
    return blocks.visits(spans)._asdict() | blocks.strata._asdict() | rows | _case_rows(problem)


def outcome_rows(problem: Problem, term: Term) -> Arrays:
    """The term's `rows` for each case, and the subjects who have an outcome, in the user's order."""
    cases = problem.outcomes(problem.case_subjects)
    known = problem.rank[~np.isnan(problem.y[problem.rank])]
    rows = {"offset": pad(cases.offset)[None], "known": known, "outcome_constant": -term.log_unit(problem)[known]}
    if problem.n_clusters:
        rows["cluster"] = pad(cases.cluster).astype(np.int64)[None]
    if problem.bent:
        rows["bend_group"] = pad(1.0 * cases.group)
    return term.rows(cases) | rows | _case_rows(problem)
