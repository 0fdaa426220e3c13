import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import misfit_bayes as mb
from misfit_bayes.data.covariates import for_subset
from misfit_bayes.data.reading import read_new
from misfit_bayes.results.summary import covariate_rows


@pytest.fixture
def table(base):
    rng, who = np.random.default_rng(1), base["subject"]
    columns = {"age": rng.uniform(20, 80, 41)[who], "body mass": rng.uniform(18, 35, 41)[who], "ward": who % 4}
    return base.assign(arm=np.array(["a", "b", "c"])[who % 3], sex=who // 3 % 2, **columns)


FORMULAS = [
    "cr(age, df=4) + arm * sex",
    "bs(age, df=4) + C(ward) + C(arm, Treatment('b'))",
    "cr(age, df=3, constraints='center') + I(age > 50) + scale(age):sex",
    "np.log(age) + I(age ** 2) + I(arm == 'a')",
]


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_the_design_spans_what_that_of_statsmodels_does(table, formula):
    data, subjects = mb.read_curves(table, formula=formula), table.groupby("subject").first()
    design = np.column_stack([np.ones(40), data.covariates])
    wanted = smf.ols(f"outcome ~ {formula}", subjects).fit()
    assert design.shape[1] == wanted.df_model + 1
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, data.outcome)[0], wanted.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("formula", [*FORMULAS, "poly(`body mass`, 2) + sqrt(age)"])
def test_one_new_subject_is_encoded_as_in_the_fit(table, formula):
    data = mb.read_curves(table, formula=formula)
    for new in (table.query("subject == 6"), data.take([5])):
        np.testing.assert_allclose(read_new(new, None, data).covariates, data.covariates[[5]], atol=1e-12)


def test_a_sum_of_columns_reads_as_covariates_do(table):
    ours, plain = mb.read_curves(table, formula="age + arm"), mb.read_curves(table, covariates=["age", "arm"])
    pd.testing.assert_frame_equal(ours.to_frame(), plain.to_frame())
    assert covariate_rows(ours)[0].equals(covariate_rows(plain)[0])


def test_a_blank_empties_only_the_columns_that_use_it(table):
    data = mb.read_curves(table.assign(sex=table["sex"].mask(table["subject"] == 1)), formula="age + arm * sex")
    assert data.n_subjects == 40
    assert [name for name, value in zip(data.covariate_names, data.covariates[0], strict=True) if np.isnan(value)] == [
        *("sex", "arm[b]:sex", "arm[c]:sex")
    ]


def test_an_interaction_is_averaged_over_in_the_summary(table):
    data = mb.read_curves(table, formula="age * sex")
    labels, weights = covariate_rows(data)
    assert labels["comparison"].iloc[-1] == "1 against 0, given the curve"
    np.testing.assert_allclose(weights[-1], [0, 1, data.covariates[:, 0].mean()])


def test_a_subset_loses_the_columns_of_a_level_that_it_lacks(table):
    data = mb.read_curves(table, formula="arm * sex")
    assert for_subset(data, data.covariates[:, 1] == 0).covariate_names == ("arm[b]", "sex", "arm[b]:sex")


def test_new_subjects_beyond_a_spline_or_its_levels_are_not_silent(table):
    data, new = mb.read_curves(table, formula="cr(age, df=3) + arm"), table.query("subject == 6")
    with pytest.warns(mb.MisfitWarning, match="formula is extrapolated"):
        read_new(new.assign(age=90), None, data)
    with pytest.raises(mb.InputError, match="not among the fitted levels"):
        read_new(new.assign(arm="d"), None, data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("print(age)", "can't use print"),
        ("I(age.T)", "can't use age.T"),
        ("np.load(age)", "can't use np.load"),
        ("I([each for each in age])", "can't use"),
        ("cr(age, df=4, knots=sorted(age))", "can't use sorted"),
        ("I(9 ** 9 * age)", "as one number"),
        ("cr(age, df=500)", "up to 30"),
        ("(age + sex) ** 99", "power 2, 3 or 4"),
        ("C(age > 50)", "C takes a column's name"),
        ("outcome ~ age", "only the covariates"),
        ("age + (1 | ward)", "cluster option"),
        ("age - 1", "always has an intercept"),
        ("age +", "can't be read"),
        (".", "List the covariates"),
        ("1", "names no column"),
        ("log(sex)", "not a finite number where sex is 0"),
        ("cr(arm, df=3)", "can't be evaluated"),
    ],
)
def test_a_bad_formula_is_refused(table, formula, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(table, formula=formula)


def test_covariates_and_a_formula_are_refused_together(table):
    with pytest.raises(mb.InputError, match="either covariates or a formula"):
        mb.read_curves(table, covariates=["age"], formula="sex")


@pytest.mark.parametrize(
    ("formula", "message"),
    [("arm + age^2", r"write I\(age\*\*2\)"), ("age + I(arm == 'A')", "is the same for all subjects")],
)
def test_a_term_that_would_be_lost_is_refused(table, formula, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(table, formula=formula)


def test_a_b_spline_goes_on_beyond_the_fitted_range(table):
    data = mb.read_curves(table, formula="bs(age, df=4)")
    with pytest.warns(mb.MisfitWarning, match="extrapolated"):
        new = read_new(table.query("subject == 6").assign(age=95), None, data)
    assert new.covariates[0, -1] > 1
