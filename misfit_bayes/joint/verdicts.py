"""What the tests of assumptions share: their rows, their advice, and how they are judged together."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data.covariates import as_term, variables
from misfit_bayes.data.groups import FEWEST_IN_GROUP, MOST_GROUPS
from misfit_bayes.joint.posterior import Posterior

LEVEL = 0.05

type Terms = list[np.ndarray]


class Row(NamedTuple):
    """`pvalues` are those of its several tests, if it has several.

    `retest` gives them again, as if the model had some further terms. `terms` makes those that would cure this failure.
    """

    assumption: str
    pvalues: list[float]
    advice: str
    retest: Callable[[Terms], list[float]] | None = None
    terms: Callable[[], Terms] = list

    @classmethod
    def of(
        cls, assumption: str, test: Callable[[Terms], list[float]], advice: str, terms: Callable[[], Terms] = list
    ) -> "Row":
        return cls(assumption, test([]), advice, test, terms)


class Factor(NamedTuple):
    """A covariate that could be `by`. `members` (subject, level) are in the problem's order.

    Its levels are those with enough subjects. `others` (subject, 1) are the rest, and those with a blank.
    """

    name: str
    members: np.ndarray
    others: np.ndarray
    cure: str

    @property
    def assumption(self) -> str:
        return f"same effect at each level of {self.name}"

    def advice(self, quantity: str) -> str:
        return f"The effect of {quantity} seems to differ between the levels of {self.name}. {self.cure}"


def factors(fit: Posterior) -> Iterator[Factor]:
    data, by = fit.data, fit.response.groups and fit.response.groups.variable.name
    usable = ~np.isnan(data.outcome) & data.visit_counts.any(axis=1)
    for each in variables(data):
        if each.name == by or not 2 <= len(each.options) <= MOST_GROUPS:
            continue
        blank = np.isnan(data.plain.covariates[:, each.columns[:1]])
        members = np.eye(len(each.options))[each.level_of(data.plain.covariates)] * ~blank
        if (large := usable @ members >= FEWEST_IN_GROUP).sum() < 2:
            continue
        first = [
            *["Give its blanks a level of their own."] * bool(blank.any()),
            *[f"Merge its levels of under {FEWEST_IN_GROUP} subjects."] * bool(blank.any() or not large.all()),
        ]
        option = f"by= a covariate that crosses it with {by}" if by else f"by={each.name!r}"
        cure = " ".join([*first, f"Fit again with {option}{one_at_a_time(fit)}."])
        members = members[fit.problem.order][:, large]
        yield Factor(each.name, members, 1 - members.sum(axis=1, keepdims=True), cure)


def one_at_a_time(fit: Posterior) -> str:
    """For the options that need a single linear predictor."""
    return ", with one level or cause at a time" * bool(fit.response.categories)


def straight_covariate_advice(name: str) -> str:
    return (
        f"The effect of {name} is not a straight line, so it may still confound the curves'. Read the data with a "
        f"formula that has cr({as_term(name)}, df=4) in its place."
    )


def _adjusted(n_rows: int, pvalues: list[float]) -> float:
    return float(np.minimum(n_rows * len(pvalues) * min(pvalues), 1))


def judged(rows: list[Row]) -> pd.DataFrame:
    """One fault can pass for another: groups with different slopes look like a bend if their curves differ too, and the
    reverse. So each failure is tested again with the cures of the others, and the least clear is dropped if it goes."""
    adjusted = partial(_adjusted, len(rows))
    pvalue = np.array([adjusted(row.pvalues) for row in rows])
    failing = {
        index: (row.retest, row.terms()) for index, row in enumerate(rows) if row.retest and pvalue[index] < LEVEL
    }
    while len(failing) > 1:
        given_others = {
            index: retest([term for other, (_, terms) in failing.items() if other != index for term in terms])
            for index, (retest, _) in failing.items()
        }
        weakest = max(failing, key=lambda index: len(given_others[index]) * min(given_others[index]))
        if adjusted(given_others[weakest]) < LEVEL:
            break
        pvalue[weakest] = adjusted(given_others[weakest])
        del failing[weakest]
    advice = np.where(pvalue < LEVEL, [row.advice for row in rows], "")
    index = pd.Index([row.assumption for row in rows], name="assumption")
    return pd.DataFrame({"pvalue": pvalue, "holds": ~(pvalue < LEVEL), "advice": advice}, index)
