"""Simulated cohorts whose events happen during the visits, and the studies of them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.comparison.side_by_side import compare
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.reading import read_curves
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.parallel import stream
from misfit_bayes.simulation.designs import COVARIANCES, TIME
from misfit_bayes.simulation.measures import covers, fit_briefly
from misfit_bayes.simulation.study import Study

type Shape = Callable[[np.ndarray], np.ndarray]

MEANS: dict[str, Shape] = {
    "flat": lambda t: 0 * t,
    "growing": lambda t: 14 * t**0.6,
    "falling sharply": lambda t: 20 * np.exp(-15 * t),
}
AXES: dict[str, tuple[Any, ...]] = {
    "size": (200, 400, 800),
    "visits": (2, 3, 5, 7, 10),
    "schedule": ("random", "regular"),
    "mean": tuple(MEANS),
    "covariance": tuple(COVARIANCES),
    "noise": (0.2, 0.5, 1.0),
    "effect": (0.5, 1.0, -1.0, 1.5),
    "weibull": (0.5, 1.0, 3.0),
    "hazard": (0.3, 1.0),
    "intervals": (0, 0, 24, 6),
    "entry": ("none", "late"),
    "confounder": ("none", "one"),
    "rival": ("none", "none", "one"),
}
USUAL = {"size": 500, "visits": 7, "noise": 0.5, "effect": 1.0, "weibull": 1.0, "hazard": 1.0, "intervals": 0}
_MEMORIES = {"short": 0.03, "long": 0.5}  # The lags at which the weight has fallen by a factor of e.


class Cohort(NamedTuple):
    """`reading` has the options of `read_curves` for `table`."""

    table: pd.DataFrame
    reading: dict[str, Any]

    @property
    def data(self) -> Curves:
        return read_curves(self.table, **self.reading)


def weighted_past(curves: np.ndarray, scale: float) -> np.ndarray:
    lag = TIME[:, None] - TIME
    weights = (lag >= 0) * np.exp(-np.abs(lag) / scale)
    return curves @ (weights / weights.sum(axis=1, keepdims=True)).T


def _event_times(rng: np.random.Generator, log_hazard: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """From the log hazard ratios and the cumulative baseline hazard, both on `TIME`."""
    steps = np.exp((log_hazard[:, 1:] + log_hazard[:, :-1]) / 2) * np.diff(baseline)
    totals = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.array([np.interp(rng.standard_exponential(), total, TIME, right=np.inf) for total in totals])


def cohort(rng: np.random.Generator, history: Shape = lambda curves: curves, **choices: Any) -> Cohort:
    """The log hazard is `effect` times the `history` of the curves. Other choices are those of `AXES`.

    Everyone is first seen on entry, and then as long as they are followed. Late entrants must have survived so far.
    With `intervals`, an event is recorded at the next of that many check-ups. The curve has no effect on a `rival`.
    """
    design: dict[str, Any] = {axis: levels[0] for axis, levels in AXES.items()} | USUAL | choices
    n, late, count = 4 * design["size"], design["entry"] == "late", design["visits"]
    w = rng.standard_normal(n) * (design["confounder"] == "one")
    curves = rng.standard_normal((n, len(TIME))) @ covariance_root(COVARIANCES[design["covariance"]]()) + w[:, None] / 2
    event = _event_times(
        rng, design["effect"] * history(curves) + w[:, None] / 2, design["hazard"] * TIME ** design["weibull"]
    )
    rival = rng.exponential(3, n) if design["rival"] == "one" else np.full(n, np.inf)
    entry = late * np.maximum(rng.uniform(-0.2, 0.6, n), 0)
    ends = np.column_stack([np.minimum(entry + rng.exponential(4, n), 1), event, rival])
    seen_until = end = ends.min(axis=1)
    if parts := design["intervals"]:  # No one is censored between check-ups.
        entry, ends[:, 0] = np.floor(entry * parts) / parts, np.ceil(ends[:, 0] * parts) / parts
        seen_until = ends.min(axis=1)
        end = np.ceil(seen_until * parts - 1e-9) / parts
    shares = np.tile(np.arange(count) / count, (n, 1)) if design["schedule"] == "regular" else rng.random((n, count))
    times = entry[:, None] + (1 - entry[:, None]) * shares * (np.arange(count) > 0)
    values = np.array([np.interp(own, TIME, curve) for own, curve in zip(times, curves, strict=True)])
    values += MEANS[design["mean"]](times) + design["noise"] * rng.standard_normal(times.shape)
    entered = np.flatnonzero(seen_until > entry)[: design["size"]]
    subject, visit = np.nonzero((times < seen_until[:, None]) & np.isin(np.arange(n), entered)[:, None])
    table = pd.DataFrame({"subject": subject, "time": times[subject, visit], "value": values[subject, visit]})
    table = table.join(
        pd.DataFrame({"outcome": ends.argmin(axis=1), "followup": end, "entry": entry, "w": w}), "subject"
    )
    reading = {"followup": "followup", "entry": "entry" if late else None, "covariates": ["w"] * bool(w.any())}
    return Cohort(table, reading | ({"event": 1, "competing": [2]} if design["rival"] == "one" else {}))


def random_cohort(seed: int) -> tuple[dict[str, Any], Curves]:
    """A level of each of the `AXES`, and data of that design."""
    rng = stream(seed, 0)
    design = {axis: levels[rng.integers(len(levels))] for axis, levels in AXES.items()}
    return design, cohort(stream(seed, 1), **design).data


def _random_design(seed: int) -> dict[str, float]:
    """Levels are returned as positions in `AXES`. The mean curve is judged at a visit late in follow-up."""
    design, data = random_cohort(seed)
    fit = fit_briefly(data, seed)
    first = compare(fit, n_imputations=20).table.groupby("method", sort=False).head(1).set_index("method")
    mean = fit.idata["posterior"]["mean"].sel(time=data.time[np.abs(data.time - 0.75).argmin()], method="nearest")
    errors = mean.to_numpy() - MEANS[design["mean"]](mean["time"].to_numpy())
    covered = covers(first, np.full(len(first), design["effect"]))
    return {
        **{axis: AXES[axis].index(choice) for axis, choice in design.items()},
        **{f"{method} over truth": each / design["effect"] for method, each in first["estimate"].items()},
        **{f"{method} covers": each for method, each in zip(first.index, covered, strict=True)},
        "mean's bias": errors.mean() * np.sign(design["effect"]),
        "mean covered": np.prod(np.quantile(errors, [0.025, 0.975])) < 0,
        "flagged": not fit.assumptions()["holds"].all(),
        "largest R-hat": fit.checks.table["r_hat"].max(),
    }


def by_level(results: pd.DataFrame) -> pd.DataFrame:
    """A row for all replicates, and one for each level of each axis."""
    groups: dict[tuple[str, Any], pd.DataFrame] = {("all", "all"): results}
    for axis, levels in AXES.items():
        groups |= {(axis, levels[int(rows[axis].iloc[0])]): rows for _, rows in results.groupby(axis)}
    return pd.DataFrame(
        {"axis": axis, "setting": setting, "replicates": len(rows), **rows.drop(columns=["replicate", *AXES]).mean()}
        for (axis, setting), rows in groups.items()
    )


def _memory(seed: int, memory: str, covariance: str) -> Mapping[str, float]:
    """It is "told" if the median is nearer the true mean lag than the other one, on a log scale."""
    scale, rng = _MEMORIES[memory], stream(seed)
    data = cohort(rng, lambda curves: weighted_past(curves, scale), size=1000, covariance=covariance).data
    fit = fit_briefly(data, seed, history="weighted")
    lags = {name: each - 1 / np.expm1(1 / each) for name, each in _MEMORIES.items()}
    own, other = lags.pop(memory), *lags.values()
    lower, median, upper = np.quantile(fit.idata["posterior"]["memory"], [0.025, 0.5, 0.975])
    return {
        "told": abs(np.log(median / own)) < abs(np.log(median / other)),
        "other excluded": not lower <= other <= upper,
        "memory covered": lower <= own <= upper,
        "effect": fit.effects()["estimate"].item(),
        "effect covered": covers(fit.effects(), np.ones(1)).item(),
        "largest R-hat": fit.checks.table["r_hat"].max(),
    }


STUDIES = [
    Study("during-visits", _random_design, [{}], 200, by_level, description="a hazard that follows the curve"),
    Study(
        "memory",
        _memory,
        [{"memory": memory, "covariance": each} for memory in _MEMORIES for each in ("smooth", "rough")],
        25,
        description="whether a learnt weight tells a short memory from a long one",
    ),
]
