"""Numbers whose blanks are not imputed as normal, but summed over a few values, each of which stands for a bin."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.data.covariates import Variable, enters_plainly, is_amount, variables
from misfit_bayes.data.curves import Curves

type Bins = Mapping[str, tuple[float, ...]]

# Shares below the edges of 16 bins. Equal shares would make the tails' bins wide, and leave confounding within them.
_EDGES = special.ndtr(2 * special.ndtri(np.arange(1, 16) / 16))
_SKEWED_BINS = 6  # With more, the effects hardly change.
_SKEWNESS, _FEWEST_VALUES = 1.5, 30  # Log-normal values are so skewed if their log has an sd of 0.45.
_MOST_CASES, _MOST_CASES_EACH = 20_000, 20


def most_cases(n_subjects: int) -> int:
    """The limit on the ways to fill in the blanks, summed over subjects."""
    return max(_MOST_CASES, _MOST_CASES_EACH * n_subjects)


def medians(values: np.ndarray) -> np.ndarray:
    """For a number that a formula bends or multiplies. The first is the logits' reference, so it is a middle one: a
    rare one would add its error to all of them."""
    found = pd.Series(values).groupby(np.searchsorted(np.nanquantile(values, _EDGES), values)).median().dropna()
    return np.roll(found.to_numpy(), len(found) // 2)


def _skewness(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.mean(((known - known.mean()) / known.std()) ** 3)) if len(known) >= _FEWEST_VALUES else 0.0


def _means(values: np.ndarray) -> np.ndarray:
    """For a number with a long upper tail, the commonest first: k-means, which leaves the least variance within bins.

    The last lies beyond all known values, as some blanks do. Otherwise their outcomes would be put down to the curves.
    """
    known = pd.Series(np.sort(values[~np.isnan(values)]))
    means = np.unique(np.quantile(known.unique(), special.ndtr(np.linspace(-1, 2.5, _SKEWED_BINS))))
    for _ in range(30):
        bins = known.groupby(np.searchsorted((means[1:] + means[:-1]) / 2, known))
        means = bins.mean().to_numpy()
    return np.r_[np.roll(means, -bins.size().argmax()), known.max() + (known.max() - known.mean()) / 2]


def skewed_with_blanks(data: Curves) -> list[Variable]:
    """Plain numbers that are far from normal, those with the most blanks first."""
    values = data.plain.covariates
    found = [
        each
        for each in (variables(data) if data.lacks_covariates else [])
        if not len(each.options) and enters_plainly(data, each)
        if np.isnan(own := values[:, each.columns[0]]).any() and abs(_skewness(own)) > _SKEWNESS
    ]
    return sorted(found, key=lambda each: -np.isnan(values[:, each.columns[0]]).sum())


def skewed_bins(data: Curves) -> Bins:
    """The values of each of those, for as many of them as the limit on cases allows."""
    if not (skewed := skewed_with_blanks(data)):
        return {}
    values, cases, found = data.plain.covariates, np.ones(data.n_subjects), {}
    for each in variables(data):
        if not is_amount(data, each):
            cases *= np.where(np.isnan(values[:, each.columns[0]]), len(each.options) or len(_EDGES) + 1, 1)
    for each in skewed:
        sign = np.sign(_skewness(own := values[:, each.columns[0]]))
        means = sign * _means(sign * own)
        if (more := cases * np.where(np.isnan(own), len(means), 1)).sum() <= most_cases(data.n_subjects):
            cases, found[each.name] = more, tuple(means.tolist())
    return found
