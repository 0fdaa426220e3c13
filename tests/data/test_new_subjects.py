"""New subjects are read as the fitted ones were, or the difference is named."""

import numpy as np
import pyreadstat
import pytest

import misfit_bayes as mb
from misfit_bayes.data.reading import read_new


def coded(base, *codes):
    return base.assign(x=np.array(codes)[base["subject"] % len(codes)])


@pytest.mark.parametrize(("fitted", "new"), [((1, 2), 0), ((0, 1), 2), ((-1, 1), 0), ((1, 2, 3, 4), 0)])
def test_a_code_that_was_not_fitted_is_named(base, fitted, new):
    data = mb.read_curves(coded(base, *fitted), covariates=["x"])
    with pytest.warns(mb.MisfitWarning, match=f"'x' is {new} for '3', but in the fit it was one of {fitted[0]}, "):
        read_new(base.query("subject == 3").assign(x=new), None, data)


@pytest.mark.parametrize(
    ("fitted", "new"), [((False, True), (0, 1)), (("no", "yes"), ("N", "Y")), ((1, 2), ("1.0", "2.0"))]
)
def test_other_spellings_of_a_level_are_matched(base, fitted, new):
    data = mb.read_curves(coded(base, *fitted), covariates=["x"], categorical=["x"])
    with pytest.warns(mb.MisfitWarning, match=f"'{new[1]}' as '{fitted[1]}'"):
        np.testing.assert_array_equal(read_new(coded(base, *new), None, data).covariates, data.covariates)


def test_value_labels_are_matched_to_fitted_codes(base, tmp_path):
    data = mb.read_curves(table := coded(base, 1, 2), covariates=["x"], categorical=["x"])
    pyreadstat.write_sav(table, path := tmp_path / "new.sav", variable_value_labels={"x": {1: "male", 2: "female"}})
    with pytest.warns(mb.MisfitWarning, match="'female' as '2'"):
        np.testing.assert_array_equal(read_new(path, None, data).covariates, data.covariates)


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (("no", "yes"), (1, 2), "not among the fitted"),
        (("F", "M"), (0, 1), "not among"),
        ((1, 2), "FM", "held numbers"),
    ],
)
def test_codes_that_cannot_be_matched_are_refused(base, fitted, new, message):
    with pytest.raises(mb.InputError, match=message):
        read_new(coded(base, *new), None, mb.read_curves(coded(base, *fitted), covariates=["x"]))


def test_other_units_are_warned_of(base):
    data = mb.read_curves(table := base.assign(x=10 + base["subject"]), covariates=["x"], domain=(0, 1))
    with pytest.warns(mb.MisfitWarning, match="'x' lies far outside"):
        read_new(table.assign(x=table["x"] / 100), None, data)
    with pytest.warns(mb.MisfitWarning, match="same unit"):
        read_new(table.assign(time=table["time"] / 12), None, data)


@pytest.mark.filterwarnings("error")
def test_subjects_like_the_fitted_ones_give_no_warning(base):
    data = mb.read_curves(table := coded(base, 1, 2), covariates=["x"])
    for new in (table, table.head(1), table[table["time"] < 0.25]):
        read_new(new, None, data)
