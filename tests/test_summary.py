"""The table for a paper, and the words around it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import misfit_bayes as mb
from misfit_bayes.display import format_number
from misfit_bayes.report.methods import methods_paragraph

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
SAVED = Path(__file__).parent / "joint" / "format_2"
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def table():
    """Simulated, with the event coded as alive = 0."""
    table = mb.simulation.logistic(150, 4, random_seed=1).to_frame()
    rng, subject = np.random.default_rng(1), table["subject"].factorize()[0]
    table = table.assign(
        alive=1 - table.pop("outcome"),
        bili=np.exp(table.pop("value")),
        valve=rng.choice(["graft", "metal [old]", "stentless"], 150)[subject],
        age=rng.normal(60, 10, 150)[subject],
        income=rng.normal(30_000, 8_000, 150)[subject],
        sex=rng.choice([1, 2], 150)[subject],
    )
    table.loc[[0, 9], "bili"] = np.nan
    return table


@pytest.fixture(scope="module")
def fit(table):
    options = {"covariates": ["valve", "age", "income", "sex"], "event": 0, "transform": "log"}
    data = mb.read_curves(table, value="bili", outcome="alive", **options)
    return mb.JointModel().fit(data, 1, draws=200, chains=2, progressbar=False)


def test_the_summary_gives_ratios_for_stated_comparisons(fit):
    summary = fit.summary(prob=0.9)
    assert summary["comparison"].str.removesuffix(", given the curve").tolist() == [
        *("twice as high throughout", "has a ratio of last to first value twice as large"),
        *("metal [old] against graft", "stentless against graft", "1 higher", "10000 higher", "2 against 1"),
    ]
    assert set(summary["outcome"]) == {"alive = 0"} and set(summary["measure"]) == {"odds ratio"}
    np.testing.assert_allclose(summary[ENDS][:2], 2 ** fit.effects(0.9)[ENDS])
    covariates = fit.parameters(0.9).filter(like="covariate_effect", axis=0)[ENDS]
    np.testing.assert_allclose(summary[ENDS][2:], np.exp(covariates.mul([1, 1, 1, 10_000, 1], axis=0)))


def test_a_two_stage_summary_is_that_of_statsmodels(fit):
    pooled = mb.TwoStage("MeU").fit(fit.data)
    frame = next(iter(pooled.imputations.frames()))
    frame = pd.DataFrame({"y": fit.response.y}).join(
        frame.drop(columns=frame.filter(like="alive")).reset_index(drop=True)
    )
    terms = " + ".join(f"Q({name!r})" for name in frame if name not in ("y", "subject"))
    theirs = smf.logit(f"y ~ {terms}", frame).fit(disp=0).params
    ours = pooled.summary().set_index("term")["estimate"]
    assert ours["age"] == pytest.approx(np.exp(theirs["Q('age')"]), rel=1e-5)
    assert ours["sex"] == pytest.approx(np.exp(theirs["Q('sex')"]), rel=1e-5)


def test_the_finding_the_printed_tables_and_the_plot_share_one_unit(fit):
    estimate, lower, upper = (format_number(each, zeros=True) for each in fit.summary().loc[0, ENDS])
    assert fit.finding.removeprefix("NOT CONVERGED: ").startswith(
        f"For alive = 0, the odds ratio is {estimate} (95% interval {lower} to {upper}) when bili is twice as high "
        "throughout, given valve, age, income and sex; and "
    )
    assert all(f"{estimate} ({lower} to {upper})" in repr(each) for each in (fit, mb.compare(fit, n_imputations=3)))
    points = [line.get_ydata() for line in mb.plot_periods(fit).lines if line.get_marker() == "o"]
    assert np.concatenate(points).prod() == pytest.approx(fit.summary().loc[0, "estimate"])


def test_the_event_has_one_name(fit):
    titles = [plot(fit).get_title() for plot in (mb.plot_coefficient, mb.plot_periods, mb.plot_risk_groups)]
    labels = [mb.plot_predictive_check(fit, "outcome").get_ylabel(), fit.predict(fit.data.take([0])).columns.name]
    for text in (*titles, *labels, methods_paragraph(fit, None)):
        assert "alive = 0" in " ".join(text.split())


def test_the_methods_give_the_events_and_the_exclusions(fit, table):
    methods, events = methods_paragraph(fit, None), (table.groupby("subject")["alive"].first() == 0).sum()
    assert f"Of 150 subjects, {events} ({events / 150:.0%}) had the event (alive = 0)." in methods
    assert "We left out 2 measurements that had no recorded bili." in methods
    assert "adjusted for valve, age, income and sex" in methods
    assert not re.search(r"\[|\de[+-]\d", methods + repr(fit).replace("[old]", ""))


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
def test_the_methods_count_those_who_were_measured_and_no_other_quantity(base):
    table = base.assign(test=np.where(base["subject"] > 30, "sbp", "hdl"))
    fit = mb.JointModel().fit(mb.read_curves(table, curve="test", curves=["hdl"]), 1, draws=20, progressbar=False)
    methods = methods_paragraph(fit, None)
    assert f"{(table['test'] == 'hdl').sum()} measurements of hdl in 30 subjects" in methods
    assert re.search("kept 10 subjects with no measurement.* 40 in all", methods)
    assert "left out" not in methods
    assert re.search("PyMC.*trend over time was estimated first", methods)


@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.nc")))
def test_every_family_and_option_has_a_summary(name):
    fit = mb.load(SAVED / f"{name}.nc")
    summary = fit.summary()
    assert set(summary["term"]) == {*fit.data.schema.curves, *fit.data.schema.covariates}
    assert summary["outcome"].nunique() == fit.response.n_predictors
    assert (summary["lower"] < summary["upper"]).all()
    assert summary.columns.name.startswith("NOT CONVERGED")


@pytest.mark.parametrize(
    ("value", "plain", "with_zeros"),
    [(3280.4, "3280", "3280"), (999.7, "1000", "1000"), (1.5, "1.5", "1.50"), (-2e-5, "-0.00002", "-0.0000200")],
)
def test_numbers_of_ordinary_size_have_no_exponent(value, plain, with_zeros):
    assert (format_number(value), format_number(value, zeros=True)) == (plain, with_zeros)
