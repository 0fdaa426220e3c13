import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from misfit_bayes.numerics.basis import GridBasis, SplineBasis
from misfit_bayes.numerics.chisquare import weighted_chisquare_tail


def test_weighted_chisquare_tails_match_the_reference():
    for case in json.loads((Path(__file__).parents[1] / "reference/quadform_tails.json").read_text())["cases"]:
        for point in case["points"]:
            assert weighted_chisquare_tail(point["q"], case["weights"]) == pytest.approx(
                point["reference"], rel=1e-7, abs=0
            )


@pytest.mark.parametrize("df", [1, 3, 60, 400])
def test_equal_weights_give_the_chisquare_tail(df):
    for tail in (1 - 1e-9, 0.6, 0.4, 1e-3, 1e-100):
        assert weighted_chisquare_tail(stats.chi2.isf(tail, df), np.ones(df)) == pytest.approx(tail, rel=1e-6, abs=0)


@pytest.mark.parametrize("basis", [SplineBasis((3, 40), 10), SplineBasis((0, 1), 4), GridBasis(np.linspace(2, 5, 30))])
def test_bases_are_orthonormal(basis):
    nodes, weights = basis.quadrature()
    np.testing.assert_allclose((basis(nodes).T * weights) @ basis(nodes), np.eye(basis.size), atol=1e-10)
