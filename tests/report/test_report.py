import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import misfit_bayes as mb

TAG, MATH = "<b>x</b>", r"$a_b$ $\nonsense$"


@pytest.fixture(scope="module")
def fit():
    table = mb.simulation.logistic(80, 4, random_seed=1).to_frame().rename(columns={"time": MATH, "value": TAG})
    table["outcome"] = table["outcome"].map({0: "_" + TAG, 1: MATH})
    table["subject"] = "=" + table["subject"].astype(str)
    return mb.JointModel(priors={"beta_scale": 2}).fit(
        mb.read_curves(table, time=MATH, value=TAG), 1, progressbar=False
    )


def test_plots_draw_on_the_given_axes_and_keep_labels_as_typed(fit):
    plots = {
        mb.plot_visit_counts: [fit.data],
        mb.plot_trajectories: [fit.data],
        mb.plot_mean: [fit],
        mb.plot_components: [fit],
        mb.plot_imputations: [fit.impute(5, 1), "=3"],
        mb.plot_coefficient: [fit],
        mb.plot_level_velocity: [fit],
        mb.plot_periods: [fit],
        mb.plot_comparison: [mb.compare(fit, n_imputations=5)],
        mb.plot_predictive_check: [fit],
        mb.plot_risk: [fit, fit.data.take([0, 1])],
        mb.plot_sensitivity: [mb.sensitivity_analysis(fit, [mb.sensitivity.Refit(MATH, n_basis=6)], progressbar=False)],
    }
    for plot, arguments in plots.items():
        figure, ax = plt.subplots()
        assert plot(*arguments, ax=ax) is ax
        figure.canvas.draw()  # Typesetting \nonsense would raise.
        assert any(MATH in text.get_text() or TAG in text.get_text() for text in figure.findobj(Text))


def test_the_plotted_line_is_the_table(fit):
    np.testing.assert_array_equal(mb.plot_coefficient(fit).lines[-1].get_ydata(), fit.coefficient()["estimate"])


def test_the_report_is_self_contained_escaped_and_true_to_the_run(fit, tmp_path):
    page = mb.write_report(mb.compare(fit, mb.TwoStage("MuU", 1, 7), n_imputations=9), tmp_path / "r.html").read_text()
    assert TAG not in page + fit._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    for fact in (
        "except beta_scale = 2",
        "drew 9 imputations",
        "two-stage MuU",
        "with 7 imputations",
        "logistic regression",
        "seed 1.",
    ):
        assert fact in page


def test_exported_labels_stay_text(tmp_path):
    mb.write_table(
        pd.DataFrame({"@x": [-1.5, 2, 3], "kind": ["+a", "-5", "b"]}, pd.Index(["=1+1", "007", "-a"], name="id")),
        tmp_path / "t.csv",
    )
    assert (tmp_path / "t.csv").read_text().split() == ["id,'@x,kind", "'=1+1,-1.5,'+a", "007,2.0,-5", "'-a,3.0,b"]


@pytest.mark.parametrize("ending", ["docx", "pdf", "XLSX", "tsv", "rds", "csv.gz"])
def test_no_file_is_written_under_the_name_of_another_format(fit, tmp_path, ending):
    writers = {"CSV": partial(mb.write_table, fit.summary()), "HTML": partial(mb.write_report, fit)}
    for name, write in writers.items():
        with pytest.raises(mb.InputError, match=f"written as {name}"):
            write(tmp_path / f"result.{ending}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["TABLE.CSV", "table", "table_0.5"])
def test_a_name_that_promises_no_other_format_is_written(tmp_path, name):
    mb.write_table(pd.DataFrame({"a": [1]}), tmp_path / name)
    assert (tmp_path / name).read_text().split() == ["a", "1"]


def test_a_report_says_that_no_scenario_was_run(fit, tmp_path):
    skipped = mb.sensitivity_analysis(fit, ["visits", "missing"], progressbar=False)
    assert mb.write_report(fit, tmp_path / "r.html", sensitivity=skipped).read_text().count("Not run, ") == 2


def test_many_panels_with_long_names_keep_their_room():
    fit = mb.load(Path(__file__).parents[1] / "joint" / "format_2" / "categorical.nc")
    names = tuple(f"Estimated glomerular filtration rate, by the 2021 equation, {each}" for each in "ab")
    fit.data = replace(fit.data, schema=replace(fit.data.schema, curves=names, outcome="Status at the last review"))
    for plot in (mb.plot_periods, mb.plot_coefficient, mb.plot_risk_groups):
        for ax in plot(fit):
            ax.figure.draw_without_rendering()
            assert ax.get_position().width > 0.35
            assert max(each.get_window_extent().width for each in (ax.title, ax.get_legend())) < 1.05 * ax.bbox.width
