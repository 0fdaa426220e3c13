"""Reading censored values, and visits that come in bursts."""

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.data.reading import read_new
from tests.cases import three_waves


def simulated(n_visits=4, noise_variance=0.25):
    return mb.simulation.glm("gaussian", 400, n_visits, noise_variance=noise_variance, random_seed=1).to_frame()


@pytest.mark.parametrize(
    ("cell", "value", "side"),
    [("<8.5", 8.5, -1), ("<= 8", 8, -1), ("\u22648", 8, -1), (">12", 12, 1), ("\u2265 1.2e1", 12, 1)],
)
def test_a_cell_gives_its_own_limit(base, cell, value, side):
    data = mb.read_curves(base.assign(value=[cell, *base["value"][1:]]))
    assert data.value[data.censored != 0].tolist() == [value]
    assert data.censored.sum() == data.to_frame()["censored"].sum() == side
    assert "1 of the" in repr(data)


def test_a_limit_in_a_file_follows_its_decimal_mark(base, tmp_path):
    cells = ["<8,5", *base["value"][1:].astype(str).str.replace(".", ",")]
    base.assign(value=cells).to_csv(tmp_path / "visits.csv", sep=";", decimal=",", index=False)
    data = mb.read_curves(tmp_path / "visits.csv")
    assert data.value[data.censored != 0].tolist() == [8.5]


def test_limits_come_before_the_transform_and_hold_for_new_subjects(base):
    data = mb.read_curves(base.assign(value=base["value"].mask(base["value"] < 9, 0)), limits=(9, 11), transform="log")
    assert [np.sum(data.censored == side) for side in (-1, 1)] == [sum(base["value"] < 9), sum(base["value"] > 11)]
    np.testing.assert_allclose([data.value.min(), data.value.max()], np.log([9, 11]))
    assert "now count as at it" in repr(data)
    new = read_new(pd.DataFrame({"subject": 1, "time": [0.3, 0.4, 0.5], "value": ["9", "10", ">10.5"]}), None, data)
    assert new.censored.tolist() == [-1, 0, 1]


def test_each_curve_may_have_its_own_limits(base):
    table = base.assign(other=base["value"][::-1].to_numpy())
    data = mb.read_curves(table, value=["value", "other"], limits={"other": (None, 11)})
    assert set(data.visit_curve[data.censored != 0]) == {1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": 0.5}, "lower and the upper"),
        ({"limits": (2, 1)}, "lower and the upper"),
        ({"limits": {"bili": (0, 1)}}, "limits names 'bili'"),
        ({"limits": (np.inf, 2)}, "lower and the upper"),
        ({"merge_within": True}, "length of time"),
        ({"merge_within": -1}, "length of time"),
    ],
)
def test_bad_options_are_named(base, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(base, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("limit", [-1.4, -0.3])
def test_a_floor_draws_one_warning_whose_cure_works(limit):
    table = simulated()
    table["value"] = table["value"].clip(limit)
    with pytest.warns(mb.MisfitWarning, match=rf"limits=\({limit}, None\)"):
        mb.read_curves(table)
    assert mb.read_curves(table, limits=(limit, None)).censored.sum() == -sum(table["value"] == limit)


def test_skew_is_seen_beside_a_limit():
    table = simulated()
    with pytest.warns(mb.MisfitWarning, match="skewed to the right.*'log'"):
        mb.read_curves(table.assign(value=np.exp(table["value"])), limits=(0.3, None))


def test_a_wholly_censored_period_is_named():
    table = simulated()
    with pytest.warns(mb.MisfitWarning, match="at time 0 to 0.* are censored"):
        mb.read_curves(table.assign(value=table["value"] + 30 * table["time"]), limits=(10, None))


def in_threes(table, own_sd):
    table = table.loc[table.index.repeat(3)].reset_index(drop=True)
    own = np.random.default_rng(1).normal(0, own_sd, len(table))
    return table.assign(time=table["time"] + np.arange(len(table)) % 3 / 1000, value=table["value"] + own)


@pytest.mark.filterwarnings("error")
def test_bursts_that_share_an_error_draw_a_warning_and_are_averaged():
    table = in_threes(simulated(2, 0.5), 0.2)
    with pytest.warns(mb.MisfitWarning, match="merge_within=0.01"):
        mb.read_curves(table)
    data = mb.read_curves(table, merge_within=0.003)
    wanted = table.groupby(table.index // 3)[["time", "value"]].mean()
    np.testing.assert_allclose(np.c_[data.time, data.value], wanted)
    assert data.exclusions == [(1600, "visit", "went into the average of a burst of close visits")]


@pytest.mark.filterwarnings("error")
def test_close_visits_with_errors_of_their_own_draw_no_warning():
    assert mb.read_curves(in_threes(simulated(2, 0.0), 0.7)).n_visits == 2400


def test_merging_much_of_the_domain_warns():
    with pytest.warns(mb.MisfitWarning, match="Give a shorter time"):
        mb.read_curves(simulated(), merge_within=0.3)


@pytest.mark.parametrize(("copies", "lag", "cure"), [(20, 0, "0"), (600, 0.003, "0.01")])
def test_repeats_within_waves_draw_a_warning(copies, lag, cure):
    table = mb.simulation.glm("gaussian", 200, three_waves, random_seed=1).to_frame()
    again = table[:copies].assign(time=lambda t: t["time"] + lag, value=lambda t: t["value"] + np.sin(t.index) / 20)
    with pytest.warns(mb.MisfitWarning, match=rf"{copies} repeats.*merge_within={cure} "):
        mb.read_curves(pd.concat([table, again]))


def test_an_average_is_censored_if_most_of_its_values_are(base):
    stays = pd.DataFrame({"subject": [98] * 3 + [99] * 3, "time": 0.5, "value": ["<9", "<9", "9.3", "<9", "10", "11"]})
    data = mb.read_curves(pd.concat([base.astype({"value": str}), stays]), merge_within=0)
    np.testing.assert_allclose(np.c_[data.value, data.censored][-2:], [[9.1, -1], [10, 0]])


@pytest.mark.parametrize("cell", ["<LOD", "BLQ", "Target Not Detected"])
def test_a_mark_without_its_limit_is_refused(base, cell):
    with pytest.raises(mb.InputError, match=f"row 1.*{cell}.*has no limit"):
        mb.read_curves(base.assign(value=[cell, *base["value"][1:]]))


@pytest.mark.parametrize("cell", ["Target Not Detected", "TND", "<9 copies/mL", "Detected, <9", "undetectable"])
def test_words_for_a_value_below_the_limit_are_censored(base, cell):
    data = mb.read_curves(base.assign(value=base["value"].astype(str).mask(base["value"] < 9, cell)), limits=(9, None))
    pd.testing.assert_frame_equal(data.to_frame(), mb.read_curves(base, limits=(9, None)).to_frame())


@pytest.mark.parametrize("cell", ["ND", "<1.7 log10 copies/mL", "too low"])
def test_other_words_are_refused_without_advice_to_blank_them(base, cell):
    with pytest.raises(mb.InputError, match=r"limit of detection.*if nothing was measured"):
        mb.read_curves(base.assign(value=[cell, *base["value"][1:]]), limits=(9, None))


@pytest.mark.parametrize(("stand_in", "limits"), [(25, None), (25, (25, None)), (1, None), (50, None)])
def test_the_advised_limit_is_the_true_one_whatever_stands_in_for_it(stand_in, limits):
    table = simulated().assign(value=lambda t: 100 * np.exp(t["value"]))
    with pytest.warns(mb.MisfitWarning, match=r"limits=\(5[01]\b"):
        mb.read_curves(
            table.assign(value=table["value"].mask(table["value"] < 50, stand_in)), limits=limits, transform="log"
        )


def test_a_gap_is_seen_among_logs_and_in_one_period():
    table = simulated().assign(value=lambda t: 4 + t["value"])
    with pytest.warns(mb.MisfitWarning, match=r"limits=\(3\.7"):
        mb.read_curves(table.assign(value=table["value"].mask(table["value"] < 3.7, 3.4)))
    below = table["value"] < np.where(table["time"] < 0.5, 4, 3)
    with pytest.warns(mb.MisfitWarning, match="If another limit held then"):
        mb.read_curves(table.assign(value=table["value"].astype(str).mask(below, "TND")), limits=(3, None))


def test_a_pile_is_named_wherever_it_lies():
    table = simulated().assign(value=lambda t: 100 * np.exp(t["value"]))
    limit = np.where(table["time"] < 0.5, 80, 30)
    with pytest.warns(mb.MisfitWarning) as caught:
        mb.read_curves(table.assign(value=table["value"].mask(table["value"] < limit, limit / 2)), transform="log")
    assert any("exactly 40" in str(each.message) for each in caught)


def test_a_limit_is_no_code_for_a_missing_value(base):
    data = mb.read_curves(base.assign(value=["<9", "9", *base["value"][2:]]), missing=["value=9"])
    assert (data.n_visits, data.censored.sum()) == (len(base) - 1, -1)


@pytest.mark.filterwarnings("error")
def test_mostly_censored_values_make_no_other_look_gross():
    table = simulated()
    assert mb.read_curves(table, limits=(table["value"].quantile(0.65), None)).censored.mean() < -0.6
