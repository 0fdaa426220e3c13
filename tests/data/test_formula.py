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


def test_an_interaction_is_averaged_over_in_the_summary_and_shown_by_level(table):
    data = mb.read_curves(table, formula="age * sex")
    labels, weights = covariate_rows(data)
    assert labels["comparison"].iloc[-1] == "1 against 0, given the curve"
    np.testing.assert_allclose(weights[-1], [0, 1, data.covariates[:, 0].mean()])
    by_sex = weights[labels["comparison"].str.contains("where sex is")]
    np.testing.assert_allclose(by_sex / by_sex[:, :1], [[1, 0, 0]] * 2 + [[1, 0, 1]] * 2)


@pytest.mark.parametrize(
    "formula", ["I(age > 75)", "age + I(age > 75)", "maximum(age, 75) + minimum(age, 25)", "I(age < 25 & sex == 1)"]
)
def test_each_column_has_a_row_that_shows_it_and_no_row_is_empty(table, formula):
    weights = covariate_rows(mb.read_curves(table, formula=formula))[1]
    assert weights.any(axis=0).all() and weights.any(axis=1).all()


def test_what_is_computed_from_several_columns_has_its_own_row(table):
    labels, weights = covariate_rows(mb.read_curves(table, formula="I(age > 50 & sex == 1) + I(age / (1 + ward))"))
    assert labels["comparison"].str.split(",").str[0].tolist() == ["true against false", "1 higher"]
    np.testing.assert_array_equal(weights, np.eye(2))


def test_a_threshold_compares_its_bands(table):
    labels, weights = covariate_rows(mb.read_curves(table.round({"age": 0}), formula="I(age > 75)"))
    assert (labels["comparison"].tolist(), weights.tolist()) == (["77 to 79 against 22 to 75, given the curve"], [[1]])


@pytest.mark.parametrize(
    "term", ["C(arm, Treatment('c'))", "C(arm, Treatment(reference='C'))", "C(arm, levels=c('c', 'a', 'b'))"]
)
def test_notes_and_tables_compare_with_the_chosen_reference(table, term):
    data = mb.read_curves(table, formula=term)
    labels, weights = covariate_rows(data)
    assert labels["comparison"].str.split(",").str[0].tolist() == ["a against c", "b against c"]
    assert weights.tolist() == [[1, 0], [0, 1]] and "compared with 'c'" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("in_r", "ours"),
    [
        ("as.factor(ward) + factor(sex)", "C(ward) + C(sex)"),
        ("I(age^2 / 3) + poly(age, 3, raw=TRUE)", "I(age**2 / 3) + poly(age, 3, raw=True)"),
        ("I(age > 50 & sex == 1 | !(arm != 'a'))", "maximum((age > 50) * (sex == 1), arm == 'a')"),
        ("I(arm %in% c('a', 'c')) + poly(age, 2, raw = T)", "I(arm != 'b') + poly(age, 2, raw=True)"),
        ("I(!male & age > 50) + bs(age, knots=50)", "I(sex == 0 & age > 50) + bs(age, knots=[50])"),
        ("log(age, base=2) + bs(age, knots=c(40, 60))", "log2(age) + bs(age, knots=[40, 60])"),
        ("C(ecog.score, Treatment(2))", "C(`ecog.score`, Treatment('2'))"),
    ],
)
def test_the_spellings_of_r_work(table, in_r, ours):
    table = table.assign(male=table["sex"] == 1, **{"ecog.score": table["ward"]})
    np.testing.assert_allclose(*(mb.read_curves(table, formula=each).covariates for each in (in_r, ours)), atol=1e-12)


@pytest.mark.parametrize("formula", ["sex + age-ward", "log(age-ward)", "age + ward + age-ward"])
def test_a_name_with_a_sign_in_it_needs_backticks(table, formula):
    with pytest.raises(mb.InputError, match="`age-ward`"):
        mb.read_curves(table.assign(**{"age-ward": table["age"] / 2}), formula=formula)


def test_blanks_do_not_hide_a_redundant_column(table):
    blanks = table.assign(age=table["age"].mask(table["subject"] < 3))
    whole, data = (mb.read_curves(each, formula="cr(age, df=4) * C(sex)") for each in (table, blanks))
    assert data.covariate_names == whole.covariate_names


@pytest.mark.parametrize(
    "options", [{"covariates": ["age", "half"]}, {"formula": "age * half"}, {"formula": "age + age:half"}]
)
def test_what_sets_were_matched_on_has_no_row(table, options):
    table = table.assign(pair=(table["subject"] - 1) // 2, outcome=table["subject"] % 2).eval("half = pair % 2")
    data = mb.read_curves(table, matched="pair", **options)
    assert set(covariate_rows(data)[0]["term"]) == {"age"} and "half" not in data.covariate_names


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
        ("I(age.T)", "no column 'age.T'"),
        ("np.load(age)", "can't use np.load"),
        ("I([each for each in age])", "can't use"),
        ("cr(age, df=4, knots=sorted(age))", "can't use sorted"),
        ("I(9 ** 9 ** 9 * age)", "not a finite number"),
        ("poly(age, **{'degree': 40})", "arguments of poly are"),
        ("poly(age, degree=40)", "up to 30"),
        ("cr(age, df=2)", "at least 3"),
        ("cr(age)", "needs either df"),
        ("cr(sex, df=4)", "more different values"),
        ("log(age, 2, 3)", "arguments of log are"),
        ("I(arm * age)", "holds levels"),
        ("C(arm, Treatment('z'))", "not one of the levels, 'a', 'b', 'c'"),
        ("C(arm, levels=['a', 'b'])", "must name each"),
        ("age + sex - ward", "a minus takes a term out"),
        ("age / ward", r"I\(a / b\)"),
        ("body mass + age", "backticks"),
        ("age > 50", "inside I"),
        ("as.numeric(ward)", "a number already"),
        ("age %in% arm", "a within b"),
        ("ns(age, df=3)", r"cr\(age"),
        ("age + offset(log(age))", "exposure"),
        ("age + strata(ward)", "matched"),
        (" * ".join("abcdefghijklmnopqrst"), "more than 1,000 terms"),
        ("bs(age, df=30):bs(`body mass`, df=30):arm", "more than 1,000 columns"),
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
    [("arm + age^2", r"write I\(age\*\*2\)"), ("age + I(age > 99)", "is the same for all subjects")],
)
def test_a_term_that_would_be_lost_is_refused(table, formula, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(table, formula=formula)


def test_a_b_spline_goes_on_beyond_the_fitted_range(table):
    data = mb.read_curves(table, formula="bs(age, df=4)")
    with pytest.warns(mb.MisfitWarning, match="extrapolated"):
        new = read_new(table.query("subject == 6").assign(age=95), None, data)
    assert new.covariates[0, -1] > 1
