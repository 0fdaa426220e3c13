import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.display import format_number
from misfit_bayes.results.steps import ENDS
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


def test_a_summary_opens_with_the_odds_ratio(pbc_fit):
    ratio, lower, upper = (format_number(np.exp(pbc_fit.effects()[end][0]), zeros=True) for end in ENDS)
    assert f"odds ratio is {ratio} (95% interval {lower} to {upper}) when value is 1 h" in repr(pbc_fit).split("\n")[1]


def test_a_two_stage_finding_carries_its_limits():
    finding = mb.TwoStage("MuC", n_components=2, bootstrap=False).fit(mb.datasets.pbc(), 1).finding
    assert "first 2 components" in finding
    assert "too narrow" in finding


def test_the_step_suits_the_units():
    data = mb.datasets.pbc()
    ones, grams = (mb.TwoStage("MeU").fit(replace(data, value=unit * data.value)).finding for unit in (1, 1000))
    assert grams == ones.replace(" 1 higher", " 1000 higher").replace(" 1 more", " 1000 more") != ones


@pytest.mark.parametrize("name", CASES)
def test_there_is_a_finding_for_each_curve_and_category(fitted, name):
    fit = fitted(name)[1]
    lines = fit.finding.splitlines()
    assert len(lines) == len(fit.effects()) / 2
    assert all(line.startswith("NOT CONVERGED") != fit.converged for line in lines)
    assert ("twice as high" in fit.finding) == bool(fit.data.schema.transforms)


def test_high_risk_goes_with_high_bilirubin(pbc_fit):
    high, low = (line.get_ydata() for line in mb.plot_risk_groups(pbc_fit).lines)
    assert (high > low + 1).all()


def test_risk_groups_say_how_their_outcomes_differ(pbc_fit):
    def between(fit):
        axes = mb.plot_risk_groups(fit)
        assert all("observed risk" in text.get_text() for text in axes.get_legend().get_texts())
        return map(
            float, re.search(r"odds ratio between the groups: \S+ \((\S+) to (\S+)\)", axes.get_title()).groups()
        )

    def shuffled(seed):
        data = replace(pbc_fit.data, outcome=np.random.default_rng(seed).permutation(pbc_fit.data.outcome))
        return mb.JointModel().fit(data, 1, draws=200, chains=2, progressbar=False)

    lower, upper = np.median([list(between(shuffled(seed))) for seed in range(5)], axis=0)
    assert lower < 1 < upper < min(between(pbc_fit))


def test_risk_groups_show_the_outcomes_of_their_own_subjects(pbc_fit):
    ranked = pbc_fit.data.outcome[pbc_fit.predict(pbc_fit.data)["estimate"].argsort()]
    fifth, legend = round(len(ranked) / 5), mb.plot_risk_groups(pbc_fit).get_legend()
    shown = [int(re.search(r"risk: (\d+)%", text.get_text())[1]) / 100 for text in legend.get_texts()]
    np.testing.assert_allclose(shown, [ranked[-fifth:].mean(), ranked[:fifth].mean()], atol=0.05)


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
def test_without_an_effect_risk_groups_have_no_gap_on_average():
    """Ranked by their own outcomes, they would differ by over half an sd."""
    data = mb.simulation.linear(60, 5, random_seed=1).data

    def gap(seed):
        null = replace(data, outcome=np.random.default_rng(seed).normal(size=60))
        fit = mb.JointModel(n_components=3).fit(null, 1, draws=300, tune=50, chains=1, progressbar=False)
        texts = mb.plot_risk_groups(fit).get_legend().get_texts()
        plt.close()
        highest, lowest = (float(re.search(r"mean: (\S+)", text.get_text())[1]) for text in texts)
        return highest - lowest

    assert abs(np.mean([gap(seed) for seed in range(20)])) < 0.3


def test_a_narrow_logged_marker_is_not_doubled():
    table = mb.datasets.pbc().to_frame().assign(value=lambda t: 100 + 3 * t["value"])
    assert " is 1% higher " in mb.TwoStage("MeU").fit(mb.read_curves(table, transform="log")).finding


def test_each_period_of_a_shape_has_its_clause():
    fit = mb.JointModel(shape=[0, 1, 3]).fit(mb.datasets.pbc(), 1, draws=50, chains=1, progressbar=False)
    periods = fit.periods()
    assert periods["period"].tolist() == ["0 to 1", "1 to 3"]
    assert "assumed" in periods.attrs["caution"]
    for period, estimate in periods[["period", "estimate"]].to_numpy():
        assert f"from time {period}" in fit.finding
        assert f"{format_number(np.exp(estimate), zeros=True)} (95%" in fit.finding


def test_pooled_periods_say_that_they_are_no_evidence_of_timing():
    assert "No evidence of timing" in str(mb.TwoStage("MeU").fit(mb.datasets.pbc()).periods())
