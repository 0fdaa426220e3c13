"""Draw the README's picture, from the data that `make demo` analyses.

Run: python scripts/readme_figure.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import misfit_bayes as mb
from misfit_bayes.report.style import draw_band, log_axis, style

table = mb.datasets.pbc().to_frame().eval("bilirubin = exp(value)")
data = mb.read_curves(table, value="bilirubin", domain=(0, 3), transform="log")
fit = mb.JointModel().fit(data, random_seed=1)
print(fit.summary())

risks = fit.predict(table)
averages = np.exp(np.log(fit.predict_curves(table)["estimate"]).mean("time")).squeeze().to_series()
figure, (visits, curves, finding) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
curves.sharey(visits)
finding.plot(averages, risks.loc[averages.index, "estimate"], ".", color="0.7")

seen_often = averages[table["subject"].value_counts() >= 4].sort_values()
for index, subject in enumerate(seen_often.index[(np.array([0.15, 0.7, 0.93]) * len(seen_often)).astype(int)]):
    own, marker, color = table[table["subject"] == subject], "osD"[index], style(index)["color"]
    for axes in (visits, curves):
        axes.plot(own["time"], own["bilirubin"], marker, color=color)
    draw_band(curves, fit.predict_curves(own).squeeze(), index)
    finding.plot(averages[subject], risks.loc[subject, "estimate"], marker, color=color)
    finding.vlines(averages[subject], *risks.loc[subject, ["lower", "upper"]], color=color)

for axes, title in ((visits, "In: a few visits each\n(3 of 179 patients)"), (curves, "Fitted: each patient's curve")):
    log_axis(axes)
    axes.set(title=title, xlabel="year", ylabel="bilirubin, mg/dl")
odds = fit.summary().iloc[0]
finding.set(title=f"Out: twice the bilirubin,\n{odds['estimate']:.1f} times the odds of death", xscale="log")
finding.set(xlabel="average bilirubin in years 0 to 3, mg/dl", ylabel="risk of death by year 7")
finding.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
for axes in figure.axes:
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).parents[1] / "docs/overview.png", dpi=110)
