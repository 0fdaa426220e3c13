"""The chance of surviving a hazard that follows a normal state."""

import numpy as np
import pytest
from scipy import special, stats

from misfit_bayes.engine.lanes import WIDTH
from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.kernel.calls import sequential
from misfit_bayes.terms.history import HistoryTerm


@pytest.mark.parametrize("sd", [0.1, 1.0, 2.0])
@pytest.mark.parametrize("n_pieces", [1, 8])
def test_it_stays_close_far_into_the_tail(sd, n_pieces):
    """With delayed entry it is a divisor, so any gross understatement would be a false mode of the posterior."""
    means, x = np.linspace(-4, 12, WIDTH), np.linspace(-80, 8, 200_001)
    wanted = special.logsumexp(stats.norm.logpdf(x) - np.exp(means[:, None] + sd * x), axis=1, b=x[1] - x[0])
    records = np.tile([[1 / n_pieces], [0], [0]], (1, n_pieces, WIDTH))
    table, nodes = np.tile([1.0, 0.0], (1, n_pieces, 1)), HistoryTerm(FAMILIES["survival"]).rule(1, 0)
    state = means[None], np.full((1, WIDTH), sd**2)
    (found,) = sequential(*state, table, records, np.array([[0, n_pieces]]), nodes, np.array([-1000.0]))
    np.testing.assert_allclose(found, np.maximum(wanted, -1000), rtol=0.1, atol=0.01)
