"""Tables as registries and spreadsheets export them, with simulated contents."""

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.cli import main
from misfit_bayes.data.reading import read_new

LABS = {"curve": "test", "curves": ["sbp"]}


def same(a, b):
    pd.testing.assert_frame_equal(a.to_frame(), b.to_frame())


@pytest.fixture
def labs(base):
    return base.assign(test="sbp", outcome=base["subject"] % 2, end=2.0)


@pytest.mark.parametrize("options", [{}, {"origin": "first_visit"}, {"followup": "end", "landmark": 1}])
def test_rows_of_other_curves_may_hold_anything(labs, tmp_path, options):
    others = labs.assign(test=[f"code {i}" for i in range(len(labs))], value="see note", time="soon")
    nameless = others.head(3).assign(subject=None)
    pd.concat([others, labs, nameless]).to_csv(path := tmp_path / "labs.csv", index=False)
    data = mb.read_curves(path, **LABS, **options)
    same(data, mb.read_curves(labs, **LABS, **options))
    assert data.exclusions == [(len(labs) + 3, "visit", "measured other quantities")]
    with pytest.warns(mb.MisfitWarning):
        np.testing.assert_array_equal(read_new(path, None, data).value, data.value)
    with pytest.raises(mb.InputError, match="curves option"):
        mb.read_curves(path, curve="test", **options)
    with pytest.raises(mb.InputError, match="never holds 'sbpp'; it holds 'sbp'"):
        mb.read_curves(path, curve="test", curves=["sbpp"], **options)


def test_a_subject_with_other_tests_before_the_landmark_is_at_risk(labs):
    late = labs.query("subject == 1")
    table = pd.concat([labs.query("subject > 1"), late.assign(time=1.5), late.assign(test="hdl")])
    assert mb.read_curves(table, **LABS, followup="end", landmark=1).n_subjects == 40


@pytest.mark.parametrize("slip", ["West.", "Wést", "W est", "Wset", "Wes"])
def test_a_level_that_looks_like_a_slip_is_warned_of(base, slip):
    region = np.where(base["subject"] == 1, slip, np.where(base["subject"] % 2, "West", "East"))
    with pytest.warns(mb.MisfitWarning, match=f"{slip!r} in . rows, beside 'West'"):
        mb.read_curves(base.assign(region=region), covariates=["region"])


@pytest.mark.parametrize(
    "pair", [("A+", "A-"), ("age <5", "age >5"), ("1.5 mg", "15 mg"), ("stage II", "stage III"), ("female", "male")]
)
def test_levels_that_differ_in_meaning_are_no_slip(base, pair):
    data = mb.read_curves(base.assign(kind=np.where(base["subject"] > 1, *pair)), covariates=["kind"])
    assert not any("write them alike" in note for note in data.notes)


def test_each_table_may_have_its_own_name_for_the_subject(base, tmp_path, capsys):
    visits = base.drop(columns="outcome").rename(columns={"subject": "PATIENT"}).assign(Id=range(len(base)))
    people = base.drop_duplicates("subject")[["subject", "outcome"]].rename(columns={"subject": "Id"})
    with pytest.raises(mb.InputError, match="give both names"):
        mb.read_curves(visits, "PATIENT", subjects=people)
    data = mb.read_curves(visits, ("PATIENT", "Id"), subjects=people)
    same(data, mb.read_curves(base.rename(columns={"subject": "PATIENT"}), "PATIENT"))
    assert read_new(visits, people, data).subjects.equals(data.subjects)
    visits.to_csv(first := str(tmp_path / "visits.csv"), index=False)
    people.to_csv(second := str(tmp_path / "people.csv"), index=False)
    assert main(["check", first, "--subjects", second, "--subject", "PATIENT", "--subject", "Id"]) == 0
    assert "40 subjects" in capsys.readouterr().out


def test_merged_cells_count_for_each_of_their_rows(base, tmp_path):
    base.set_index(["subject", "time"]).to_excel(path := tmp_path / "visits.xlsx", startrow=2, startcol=1)
    data = mb.read_curves(path)
    same(data, mb.read_curves(base))
    assert "A merged cell of 'subject' counts for each of its rows." in data.notes
    with pytest.raises(mb.InputError, match="merged cells, give the path"):
        mb.read_curves(pd.read_excel(path, header=2, engine="calamine"))


@pytest.mark.parametrize(
    ("name", "draw", "warned"),
    [
        ("school", lambda rng: rng.integers(1, 81, 400), True),
        ("unit", lambda rng: rng.integers(1, 81, 400), True),
        ("SITEID", lambda rng: rng.integers(701, 706, 400), True),
        ("gpId", lambda rng: rng.choice([11, 407, 5230], 400), True),
        ("age", lambda rng: rng.integers(1, 81, 400), False),
        ("x", lambda rng: rng.integers(40, 81, 400), False),
        ("cigarettes", lambda rng: rng.geometric(0.1, 400) - 1, False),
        ("mmse", lambda rng: rng.binomial(30, rng.beta(3, 1, 400)), False),
        ("years_in_school", lambda rng: rng.integers(0, 18, 400), False),
    ],
)
def test_codes_for_groups_are_told_from_amounts(name, draw, warned):
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(400), 2)
    table = pd.DataFrame({"subject": subject, "time": rng.random(800), "value": rng.normal(size=800)})
    table = table.assign(outcome=subject % 2, **{name: draw(rng)[subject]})
    for categorical in (None, [name]):
        notes = mb.read_curves(table, covariates=[name], categorical=categorical).notes
        assert any("categorical option" in note for note in notes) == (warned and not categorical)


def test_a_merged_value_is_one_measurement(base, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "visits.xlsx", engine="openpyxl") as book:
        base.to_excel(book, index=False)
        book.sheets["Sheet1"].merge_cells("C2:C3")
    assert mb.read_curves(path).n_visits == len(base) - 1


@pytest.mark.parametrize("pair", ["never/ever", "STEMI/NSTEMI", "typical/atypical", "Stage I/Stage IA"])
def test_clinical_levels_are_no_slips(base, pair):
    table = base.assign(x=np.array(pair.split("/"))[1 * (base["subject"] < 5)])
    assert not any("write them alike" in note for note in mb.read_curves(table, covariates=["x"]).notes)
