import re

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.data.reading import read_new
from misfit_bayes.families.registry import code_response


def same(a, b):
    pd.testing.assert_frame_equal(a.to_frame(), b.to_frame())


def noted(data, text):
    return any(text in note for note in data.notes)


def test_repeats_count_as_measurements(base):
    data = mb.read_curves(pd.concat([base, base.head(1), base.tail(1).assign(value=1.0)]))
    assert data.n_visits == len(base) + 2
    assert noted(data, "1 visit is an exact copy")
    assert noted(data, "1 visit shares a time")


def test_shuffled_rows_with_blanks_read_as_sorted_ones(base):
    base.loc[::10, "value"] = np.nan
    data = mb.read_curves(base.sample(frac=1, random_state=0).set_axis([0] * len(base)))
    same(data, mb.read_curves(base.dropna()))
    assert noted(data, f"{base['value'].isna().sum()} visits were left out")


@pytest.mark.parametrize("keep", ["first", "last"])
def test_the_outcome_may_be_on_one_row(base, keep):
    same(
        mb.read_curves(base.assign(outcome=base["outcome"].mask(base["subject"].duplicated(keep)))),
        mb.read_curves(base),
    )


def test_weak_designs_are_warned_of(base):
    with pytest.warns(mb.MisfitWarning, match="can't be told apart"):
        mb.read_curves(base.drop_duplicates("subject"))
    with pytest.warns(mb.MisfitWarning, match=r"gap.*0\.3\d* to 0\.6"):
        mb.read_curves(base[~base["time"].between(0.4, 0.6)])
    base.loc[4, "value"] = -999
    with pytest.warns(mb.MisfitWarning, match="-999"):
        mb.read_curves(base)
    assert mb.read_curves(base, missing=[-999]).n_visits == len(base) - 1


def test_the_domain_includes_its_edges(base):
    assert mb.read_curves(base, domain=(base["time"].min(), base["time"].max())).n_visits == len(base)
    with pytest.raises(mb.InputError, match=f"{(base['time'] > 0.9).sum()} visits lie outside.*'drop'"):
        mb.read_curves(base, domain=(0, 0.9))
    assert noted(mb.read_curves(base, domain=(0, 0.9), outside="drop"), "outside the domain")


@pytest.mark.parametrize(
    ("codes", "dtype"),
    [
        (("no", "yes"), str),
        (("FALSE", "TRUE"), str),
        ((1, 2), int),
        ((False, True), "boolean"),
        ((0, 1), "Int64"),
        (("control", "case"), "category"),
        (("no disease", "disease"), str),
        (("2: No", "1: Yes"), str),
        (("-", "+"), str),
        (("well", "ill"), pd.CategoricalDtype(["well", "ill"])),
    ],
)
def test_binary_outcomes_say_which_level_is_the_event(base, codes, dtype):
    events = base["outcome"] > 0
    table, wanted = (
        base.assign(outcome=events.map({False: codes[0], True: codes[1]}).astype(dtype)),
        events.groupby(base["subject"]).first(),
    )
    for event, y in ((None, wanted), (codes[0], ~wanted)):
        response = code_response(mb.read_curves(table, event=event))
        np.testing.assert_array_equal(response.y, y)
        assert f"The event is '{codes[event is None]}'" in response.note


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"outcome": 1}, {}, "'outcome' is the same"),
        ({"outcome": lambda t: t["time"]}, {}, "Subject '1' has more than one 'outcome'"),
        ({"a": 3}, {"covariates": ["a"]}, "'a' is the same"),
        ({"a": "x"}, {"covariates": ["a"]}, "'a' is the same"),
        ({"a": lambda t: t["subject"], "b": lambda t: 2 * t["subject"]}, {"covariates": ["a", "b"]}, "'b' repeats"),
        (
            {"a": lambda t: t["subject"].astype(str).replace("1", ">90")},
            {"covariates": ["a"]},
            "row 1, column 'a': '>90'",
        ),
        ({"value": lambda t: t["value"].astype(str).mask(t.index == 2, "~0.5")}, {}, "row 3, column 'value': '~0.5'"),
        ({"value": lambda t: t["value"].mask(t.index == 2, np.inf)}, {}, "row 3, column 'value': 'inf'"),
        ({"subject": lambda t: t["subject"].mask(t.index == 2)}, {}, "row 3.*names no subject"),
        ({}, {"time": "age"}, "no column 'age'.*'subject', 'time', 'value', 'outcome'"),
        ({}, {"covariates": ["Outcome"]}, "named twice"),
        ({"time": lambda t: 20240101 + t.index % 28}, {}, "looks like dates"),
        ({}, {"event": "dead"}, "not a level"),
        ({}, {"domain": (1, 0)}, "earlier first"),
        ({}, {"landmark": 1}, "needs followup"),
        ({"e": 0}, {"exposure": "e"}, "positive exposure"),
    ],
)
def test_bad_input_is_named(base, change, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(base.assign(**change), **options)


@pytest.mark.parametrize(
    ("family", "message"),
    [("binary", "too many"), ("poisson", "counts"), ("gamma", "positive"), ("survival", "followup")],
)
def test_an_outcome_must_suit_its_family(base, family, message):
    with pytest.raises(mb.InputError, match=message):
        code_response(mb.read_curves(base), family)


def test_labels_survive_as_typed(base, tmp_path):
    base["subject"] = base["subject"].astype(str).replace({"1": "007", "2": "P-10", "3": "NA"})
    base.to_csv(tmp_path / "visits.csv", index=False)
    assert {"007", "7", "P-10", "NA"} <= set(mb.read_curves(tmp_path / "visits.csv").subjects)


def test_two_tables_match_by_label(base):
    subjects = base.drop_duplicates("subject")[["subject", "outcome"]].astype({"subject": str}).iloc[::-1]
    visits = base.drop(columns="outcome")
    same(mb.read_curves(visits, subjects=subjects), mb.read_curves(base))
    with pytest.warns(mb.MisfitWarning, match="matches nothing.*'(007|7)'"):
        assert mb.read_curves(visits, subjects=subjects.replace({"7": "007"})).n_subjects == 41
    with pytest.raises(mb.InputError, match="disagree on 'outcome'"):
        mb.read_curves(base, subjects=subjects.assign(outcome=-subjects["outcome"]))
    with pytest.raises(mb.InputError, match="leading zeros"):
        mb.read_curves(visits, subjects=subjects.assign(subject="0" + subjects["subject"]))


def test_categorical_covariates_keep_their_levels_for_new_subjects(base):
    base["site"], base["code"] = np.array(["north", "None", "east"])[base["subject"] % 3], base["subject"] % 2 * 10
    data = mb.read_curves(base, covariates=["site", "code"], categorical=["code"])
    assert data.covariate_names == ("site[None]", "site[north]", "code[10]")
    np.testing.assert_array_equal(read_new(base.query("subject == 3"), None, data).covariates, [[0, 1, 1]])
    with pytest.raises(mb.InputError, match=r"'west'.*not among the fitted levels"):
        read_new(base.assign(site="west"), None, data)


@pytest.mark.parametrize(
    "form",
    [
        None,
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %b %Y",
        "%d%b%Y",
        "%d%b%Y:%H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_dates_need_an_origin(base, form):
    base["time"] = (base["time"] * 700).round()
    born = pd.Timestamp("2019-01-01") + pd.to_timedelta(base["subject"] * 11, "D")
    dated = base.assign(time=born + pd.to_timedelta(base["time"], "D"), born=born)
    if form:
        dated = dated.assign(time=dated["time"].dt.strftime(form), born=born.dt.strftime(form))
    with pytest.raises(mb.InputError, match="origin"):
        mb.read_curves(dated)
    same(mb.read_curves(dated, origin="born"), mb.read_curves(base))
    same(
        mb.read_curves(dated, origin="first_visit"),
        mb.read_curves(base.assign(time=base["time"] - base.groupby("subject")["time"].transform("min"))),
    )


def test_ambiguous_dates_are_not_guessed(base):
    dated = base.assign(time=[f"{1 + i % 12:02}/{1 + i % 7:02}/2020" for i in range(len(base))])
    with pytest.raises(mb.InputError, match="dayfirst"):
        mb.read_curves(dated, origin="first_visit")
    assert mb.read_curves(dated, origin="first_visit", dayfirst=True).time[1] == 32


def test_other_packages_layouts(base):
    data, groups = mb.read_curves(base), base.groupby("subject")
    y = groups["outcome"].first()
    same(mb.read_curves(mb.from_lists(list(groups["time"].agg(list)), list(groups["value"].agg(list)), y)), data)
    wide = base.pivot(index="subject", columns="time", values="value")
    same(mb.read_curves(mb.from_wide(wide, wide.columns, y[::-1])), data)
    np.testing.assert_array_equal(
        mb.read_curves(base.set_axis(["subj", "argvals", "X", "y"], axis=1), "subj", "argvals", "X", "y").value,
        data.value,
    )


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
def test_several_curves_and_a_landmark():
    table = mb.datasets.pbc_visits()
    options = {"subject": "id", "time": "day", "outcome": "status", "event": 2, "followup": "futime", "landmark": 1096}
    wide = mb.read_curves(table, value=["bili", "chol"], **options)
    melted = table.melt(["id", "day", "status", "futime"], ["albumin", "bili", "chol"])
    long = mb.read_curves(melted, curve="variable", curves=["bili", "chol"], **options)
    kept = table.query("futime > 1096 and day <= 1096")
    np.testing.assert_array_equal(wide.value, long.value)
    np.testing.assert_array_equal(wide.visit_counts, kept.groupby("id")[["bili", "chol"]].count())
    np.testing.assert_array_equal(wide.followup, kept.groupby("id")["futime"].first() - 1096)
    np.testing.assert_array_equal(wide.outcome, kept.groupby("id")["status"].first() == 2)
    assert noted(wide, "67 subjects were left out")
    assert noted(wide, "after the landmark")
    assert noted(long, "1,945 rows of other curves")


@pytest.mark.parametrize("name", ["read", "self", "lazy", "name", "index", "dtype", "str", "a=b", "x (%) [1]", "#n", 7])
@pytest.mark.parametrize("role", ["subject", "time", "value", "outcome", "flag", "test", "end", "unused"])
def test_any_column_name_works(base, name, role):
    table = base.assign(outcome=base["subject"] % 2, flag=np.where(base["subject"] % 3, "Y", ""), test="a", end=2)
    names = {column: column for column in [*table, "unused"]} | {role: name}
    data = mb.read_curves(
        table.assign(unused=1).rename(columns=names),
        *(names[column] for column in ("subject", "time", "value", "outcome")),
        covariates=[names["flag"]],
        flags=[names["flag"]],
        curve=names["test"],
        followup=names["end"],
        landmark=1,
    )
    assert data.to_frame().shape == (len(base), 7)


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
@pytest.mark.parametrize("unit", [1e-7, 3280, 1e7])
def test_messages_have_no_exponents(base, unit):
    table = base[~base["time"].between(0.4, 0.6)].assign(x=lambda t: t["subject"].replace(3, 5000))
    table.loc[table.index[4], "value"] = 900
    table[["time", "value", "outcome", "x"]] *= unit
    text = repr(mb.read_curves(table, covariates=["x"]))
    assert all(words in text for words in ("is usual", "gap in", "One such value"))
    assert not re.search(r"\de[+-]\d", text)


def test_kept_columns_travel_with_their_subjects_and_enter_no_regression(base):
    subject = base["subject"]
    table = base.assign(site=[f"site {n % 3}" for n in subject], trials=subject.mask(subject == 2))
    data = mb.read_curves(table.sample(frac=1, random_state=1), keep=["site", "trials"])
    assert data.covariates.size == 0
    some = data.take(np.array([4, 1])).subject_table()
    assert some["site"].tolist() == ["site 2", "site 2"]
    np.testing.assert_array_equal(some["trials"], [5, np.nan])
    new = read_new(table.query("subject in (5, 6)").replace("site 0", "elsewhere").drop(columns="trials"), None, data)
    np.testing.assert_array_equal(new.kept, [[2, np.nan], [np.nan, np.nan]])


def test_a_kept_column_has_one_value_for_each_subject(base):
    with pytest.raises(mb.InputError, match="more than one 'dose'"):
        mb.read_curves(base.assign(dose=base["time"]), keep="dose")


@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10", "1.2", "1.20"], ["1A", "1B", "2A", "2B"], ["7", "07", "007", "8"], ["aB", "ab", "Ab", "c"]],
)
@pytest.mark.filterwarnings("ignore:.*letter case")
def test_clusters_are_labels(base, labels):
    data = mb.read_curves(base.assign(site=np.array(labels)[base["subject"] % 4]), cluster="site")
    assert sorted(data.subject_table()["site"].unique()) == sorted(labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "site"}, "'site'.*start again"),
        ({}, "start again in each site"),
        ({"matched": "site"}, "several sets"),
    ],
)
def test_labels_that_are_used_twice_are_named_as_the_cause(base, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(base.assign(site=base["subject"] // 10, subject=base["subject"] % 10), **options)


def test_none_among_amounts_is_asked_about(base):
    table = base.assign(cigarettes=(base["subject"] % 20 + 1).astype(str).mask(base["subject"] < 4, "none"))
    with pytest.raises(mb.InputError, match="may mean zero"):
        mb.read_curves(table, covariates=["cigarettes"])
    assert np.isnan(mb.read_curves(table, covariates=["cigarettes"], missing=["none"]).covariates).sum() == 3
