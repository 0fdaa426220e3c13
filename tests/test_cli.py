import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.cli import main
from misfit_bayes.simulation.cohorts import with_rival
from misfit_bayes.simulation.during import cohort


@pytest.fixture(autouse=True)
def _visits(base, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    base.assign(arm=base["subject"] % 2).to_csv("visits.csv", index=False)


def test_check_describes_a_file_without_loading_the_sampler(base):
    script = "import sys, misfit_bayes.cli as cli; cli.main(['check', 'visits.csv'])"
    script += "; print({'pymc', 'numba'} & set(sys.modules))"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output.startswith(f"40 subjects and {len(base)} visits")
    assert output.endswith("set()\n")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check absent.csv", "Can't open"),
        ("check visits.csv --time age", "no column 'age'"),
        ("check visits.csv --nonsense", "--nonsense"),
        ("fit visits.csv --out visits.csv/results", "Can't write"),
        ("fit visits.csv --imputations 99999", "10,000"),
        ("fit visits.csv --family poisson", "counts"),
        ("fit visits.csv --periods 0,5", "outside the domain"),
        ("fit visits.csv --periods early", "commas"),
        ("fit visits.csv --shape weight=last", "A curve in shape"),
        ("fit visits.csv --cross-validate --horizon 2", "for survival"),
        ("check visits.csv --formula print(arm)", "can't use print"),
        ("check visits.csv --matched arm", "cases and controls"),
        ("check visits.csv --limits 1", "LOW,HIGH"),
        ("fit visits.csv --by arm", "not a covariate"),
        ("fit visits.csv --noise-sd much", "takes a number"),
        ("fit visits.csv --nonlinear level --method MuC", "use 'MeU'"),
        ("predict visits.csv visits.csv", "not a fit"),
        ("study nonsense", "known-parameters"),
    ],
)
def test_bad_input_gives_one_line(command, message, capsys):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.usefixtures("brief_refits")
def test_fit_then_predict(tmp_path, capsys):
    command = ["fit", "visits.csv", "--covariate", "arm", "--out", "out", "--seed", "1", "--imputations", "5"]
    assert main(command) == 0
    assert "two-stage" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/run.json").read_text())["status"] == "complete"
    assert not (tmp_path / "out/INCOMPLETE").exists()
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")
    assert main(["predict", "out", "visits.csv", "--out", "p.csv"]) == 0
    assert pd.read_csv("p.csv")["estimate"].tolist() == pytest.approx(
        mb.load("out/fit.nc").predict("visits.csv")["estimate"].tolist()
    )
    assert main(command) == main(["demo", "--out", "out"]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.usefixtures("brief_refits")
def test_an_interrupted_run_keeps_its_fit_and_is_marked(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(mb, "compare", interrupt)
    assert main(["fit", "visits.csv", "--out", "out", "--seed", "1"]) == 130
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"INCOMPLETE", "fit.nc"}
    assert mb.load("out/fit.nc").data.n_subjects == 40


def test_a_study_writes_its_table(capsys):
    assert main(["study", "tests", "--replicates", "2", "--out", "s"]) == 0
    assert "10 replicates, 0 failures" in capsys.readouterr().out
    assert len(pd.read_csv("s/tests.csv")) == 5


def test_a_wide_file_with_blanks_and_a_transform_is_checked(base, capsys):
    wide = base.assign(wave=base.groupby("subject").cumcount()).pivot(index="subject", columns="wave", values="value")
    wide = wide.add_prefix("bmi_").assign(outcome=wide[0], treated=["Y", None] * 20, age=[None, *range(39)])
    wide.to_csv("wide.csv")
    command = "check wide.csv --value bmi --covariate treated --covariate age --transform log"
    for more, status, text in (("", 2, "--wide"), (" --wide", 2, "--flag"), (" --wide --flag treated", 0, "its log")):
        assert main((command + more).split()) == status
        assert text in "".join(capsys.readouterr())


@pytest.mark.usefixtures("brief_refits")
def test_competing_events_are_fitted_and_predicted(capsys):
    with_rival(1, 100).to_frame().to_csv("events.csv", index=False)
    options = "--event dead --competing transplanted --followup followup --landmark 1 --imputations 5 --seed 1"
    assert main(f"fit events.csv --out out --chains 2 {options}".split()) == 0
    assert main(["predict", "out", "events.csv", "--cause", "transplanted"]) == 0
    assert "cumulative incidence of outcome = transplanted" in capsys.readouterr().err


@pytest.mark.usefixtures("brief_refits")
def test_periods_shapes_and_cross_validation_are_written(tmp_path):
    options = "--periods 0.1,0.5,0.9 --shape linear --cross-validate --compare-shapes --imputations 5 --seed 1"
    assert main(f"fit visits.csv --out out {options}".split()) == 0
    assert mb.load("out/fit.nc").model.shape == "linear"
    assert pd.read_csv("out/periods.csv")["end"].tolist() == [0.5, 0.9]
    assert "last value" in pd.read_csv("out/cross_validation.csv")["model"].tolist()
    assert all(text in (tmp_path / "out/report.html").read_text() for text in ("leave-one-out", "Calibration"))
    assert all(text in (tmp_path / "out/report.html").read_text() for text in ("We ranked 7", "scored by 5-fold"))


@pytest.mark.usefixtures("brief_refits")
def test_a_formula_clusters_groups_and_a_bend_are_fitted_and_written(base, tmp_path):
    base.assign(arm=base["subject"] % 2, site=base["subject"] % 5, w=base["subject"] % 7).to_csv(
        "trial.csv", index=False
    )
    options = "--formula arm+poly(w,2) --cluster site --by arm --nonlinear level --imputations 3 --draws 20 --chains 1"
    assert main(f"fit trial.csv {options}".split()) == 0
    written = {name: (tmp_path / f"misfit-results/{name}.csv").read_text() for name in ("dose_response", "parameters")}
    assert "group,value,reference" in written["dose_response"]
    assert "cluster_sd" in written["parameters"]
    assert "poly(w, 2)" in written["parameters"]
    assert (tmp_path / "misfit-results/differences.csv").exists()


@pytest.mark.usefixtures("brief_refits")
def test_events_during_the_visits_are_fitted_scored_and_predicted():
    table = cohort(np.random.default_rng(1), size=120, entry="late").table
    table.to_csv("events.csv", index=False)
    command = "fit events.csv --followup followup --entry entry --history value,average --window 0.3 --out out --seed 1"
    assert main(f"{command} --imputations 5 --cross-validate --score-from 0.3 --horizon 0.7".split()) == 0
    assert pd.read_csv("out/by_horizon.csv")["landmark"].unique().tolist() == [0.3]
    assert "last value" in set(pd.read_csv("out/comparison.csv")["method"])
    assert main(["predict", "out", "events.csv", "--landmark", "0.6", "--within", "0.2", "--out", "p.csv"]) == 0
    wanted = mb.load("out/fit.nc").predict(table, landmark=0.6, within=0.2)
    assert pd.read_csv("p.csv")["estimate"].tolist() == pytest.approx(wanted["estimate"].tolist())
