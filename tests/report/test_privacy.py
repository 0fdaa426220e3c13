"""A report names no subject, in its text or its figures."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import misfit_bayes as mb
from misfit_bayes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


@pytest.mark.parametrize("design", [[], ["--followup", "end"]])
def test_no_label_is_in_the_report_or_a_figure(design, tmp_path, monkeypatch, capsys):
    rng, n = np.random.default_rng(1), 80
    labels = [f"MRN{i}" for i in range(n - 4)] + ["MRN'a", "mrn'A", 'MRN"b', "MRN, c"]
    level, end = rng.normal(size=n), rng.uniform(0.5, 1, n)
    people = pd.DataFrame({"subject": labels, "outcome": np.arange(n) % 2, "end": end})
    people["age"] = np.r_[5000, 4900, rng.normal(50, 5, n - 2)]
    visits = pd.DataFrame({"subject": np.repeat(labels, 4), "time": np.repeat(end, 4) * rng.random(4 * n)})
    visits["value"] = np.repeat(level, 4) + rng.normal(0, 0.3, 4 * n)
    visits[4:].to_csv(tmp_path / "visits.csv", index=False)
    people.to_csv(tmp_path / "people.csv", index=False)

    drawn, save = [], Figure.savefig

    def recorded(figure, *arguments, **options):
        drawn.extend(text.get_text() for text in figure.findobj(Text))
        save(figure, *arguments, **options | {"dpi": 10})

    monkeypatch.setattr(Figure, "savefig", recorded)
    files = [str(tmp_path / "visits.csv"), "--subjects", str(tmp_path / "people.csv"), "--out", str(tmp_path / "out")]
    quickly = ["--draws", "30", "--chains", "1", "--imputations", "3", "--seed", "1"]
    assert main(["fit", *files, "--covariate", "age", *design, *quickly]) == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "MRN0" in capsys.readouterr().err
    assert "MRN0" in " ".join(mb.load(tmp_path / "out" / "fit.nc").data.notes)
    text = " ".join(line for line in page.splitlines() if "base64" not in line)
    assert text.count("[withheld]") >= 4
    assert drawn
    assert "mrn" not in " ".join([text, *drawn]).casefold()
