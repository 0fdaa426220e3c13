"""Fits in netCDF files. docs/files.md describes the format, which every later release must still open."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from misfit_bayes.atomic import atomic_path
from misfit_bayes.curve_model.trends import Trends
from misfit_bayes.data.curves import Curves, Schema
from misfit_bayes.data.table import FileOptions
from misfit_bayes.errors import ConvergenceWarning, InputError, warn
from misfit_bayes.families.records import OutcomeScaling
from misfit_bayes.joint.model import JointModel
from misfit_bayes.joint.result.fit import JointFit
from misfit_bayes.joint.sampler.checks import Diagnostics
from misfit_bayes.joint.standard.draws import Draws
from misfit_bayes.joint.standard.scaling import Scaling
from misfit_bayes.numerics.basis import NaturalSpline
from misfit_bayes.numerics.hazard import SplineHazard, StepHazard
from misfit_bayes.numerics.trend import Trend

FORMAT = 2
_VERSION, _SETTINGS = "misfit_bayes_format", "misfit_bayes_settings"
_SPLINE = ("knots", "heights", "gaps")
_PARTS = {"data": "misfit_data", "draws": "misfit_draws", "scaling": "misfit_scaling"}


def _split(fields: dict[str, Any]) -> tuple[xr.Dataset, dict[str, Any]]:
    """Arrays for netCDF, and the rest for JSON. Empty arrays go by shape: netCDF takes length 0 as unlimited."""
    arrays, rest = {}, {}
    for name, value in fields.items():
        if not isinstance(value, np.ndarray):
            rest[name] = value
        elif value.size:
            arrays[name] = ([f"{name}_dim_{axis}" for axis in range(value.ndim)], value)
        else:
            rest[name] = {"empty": value.shape}
    return xr.Dataset(arrays), rest


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _join(group: xr.Dataset, rest: dict[str, Any]) -> dict[str, Any]:
    fields = {name: np.zeros(v["empty"]) if isinstance(v, dict) and "empty" in v else v for name, v in rest.items()}
    return fields | {str(name): array.to_numpy() for name, array in group.items()}


def _spline_fields(name: str, curve: int, spline: NaturalSpline) -> dict[str, np.ndarray]:
    return {f"{name}_{curve}_{part}": getattr(spline, part) for part in _SPLINE}


def _curve_fields(curve: int, trend: Trend, noise_shape: NaturalSpline) -> dict[str, np.ndarray]:
    return {
        **_spline_fields("close_trend", curve, trend.close),
        **_spline_fields("smooth_trend", curve, trend.smooth),
        **_spline_fields("noise_shape", curve, noise_shape),
        f"smooth_trend_{curve}_covariance": trend.covariance,
    }


def _scaling_fields(scaling: Scaling) -> dict[str, Any]:
    outcome = scaling.outcome
    fields: dict[str, Any] = {
        "value_scale": scaling.value_scale,
        "covariate_centre": scaling.covariate_centre,
        "covariate_scale": scaling.covariate_scale,
        "outcome_centre": outcome.centre,
        "outcome_scale": outcome.scale,
        "exposure_scale": outcome.exposure_scale,
        "baseline_level": outcome.baseline_level,
    }
    for curve, parts in enumerate(zip(scaling.trends.by_curve, scaling.noise_shapes, strict=True)):
        fields |= _curve_fields(curve, *parts)
    if outcome.hazard:
        fields |= {f"hazard_{name}": array for name, array in vars(outcome.hazard).items()}
    return fields


def _scaling(fields: dict[str, Any]) -> Scaling:
    def spline(name: str, curve: int) -> NaturalSpline:
        return NaturalSpline(*(fields.pop(f"{name}_{curve}_{part}") for part in _SPLINE))

    curves = range(len(fields["value_scale"]))
    trends = tuple(
        Trend(spline("close_trend", c), spline("smooth_trend", c), fields.pop(f"smooth_trend_{c}_covariance"))
        for c in curves
    )
    noise_shapes = tuple(spline("noise_shape", curve) for curve in curves)
    hazard: SplineHazard | StepHazard | None = None
    if "hazard_knots" in fields:
        hazard = SplineHazard(fields.pop("hazard_knots"))
    elif "hazard_times" in fields:
        hazard = StepHazard(*(fields.pop(f"hazard_{name}") for name in ("times", "ticks", "edges")))
    outcome = OutcomeScaling(
        baseline_level=fields["baseline_level"],
        centre=fields["outcome_centre"],
        scale=fields["outcome_scale"],
        exposure_scale=fields["exposure_scale"],
        hazard=hazard,
    )
    return Scaling(
        trends=Trends(trends),
        noise_shapes=noise_shapes,
        value_scale=fields["value_scale"],
        covariate_centre=fields["covariate_centre"],
        covariate_scale=fields["covariate_scale"],
        outcome=outcome,
    )


def _from_format_1(settings: dict[str, Any], scaling: dict[str, Any]) -> None:
    """Those fits had a constant trend and constant noise, one scale for all of beta, and a spline for a hazard."""
    settings["model"]["priors"]["beta_detail"] = 0.0
    for curve, centre in enumerate(scaling.pop("value_centre")):
        level, zero = (NaturalSpline.constant(settings["data"]["domain"], height) for height in (centre, 0.0))
        scaling |= _curve_fields(curve, Trend(level, level, np.zeros((2, 2))), zero)
    if len(knots := scaling.pop("knots")):
        scaling["hazard_knots"] = knots


def save(fit: JointFit, path: str | os.PathLike[str]) -> None:
    data = vars(fit.data) | {"schema": asdict(fit.data.schema), "subjects": fit.data.subjects.tolist()}
    tree = fit.idata.copy()
    settings = {
        "model": asdict(fit.model),
        "sampler": fit.sampler,
        "notes": fit.notes,
        "checks": vars(fit.checks) | {"table": fit.checks.table.to_dict("index")},
    }
    tree[_PARTS["data"]], rest = _split(data)
    # As bytes in an array, the labels may be any text and of any number; an attribute's size is limited.
    tree[_PARTS["data"]]["labels"] = xr.DataArray(
        np.frombuffer(json.dumps(rest.pop("subjects")).encode(), np.uint8), dims="byte"
    )
    settings["data"] = rest
    for part, fields in (("draws", vars(fit.draws)), ("scaling", _scaling_fields(fit.scaling))):
        tree[_PARTS[part]], settings[part] = _split(fields)
    tree.attrs = tree.attrs | {_VERSION: FORMAT, _SETTINGS: json.dumps(settings)}
    checksums = {
        node.path: {
            name: {"fletcher32": True}
            for name, array in node.data_vars.items()
            if array.ndim and array.dtype.kind in "fiu"
        }
        for node in tree.subtree
    }
    with atomic_path(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf", encoding=checksums)


def _restore(tree: xr.DataTree) -> JointFit:
    settings = _tuples(json.loads(tree.attrs[_SETTINGS]))
    data, draws, scaling = (_join(tree[group].to_dataset(), settings[part]) for part, group in _PARTS.items())
    if int(tree.attrs[_VERSION]) == 1:
        _from_format_1(settings, scaling)
    schema = Schema(**data["schema"] | {"options": FileOptions(**data["schema"]["options"])})
    subjects = pd.Index(json.loads(data.pop("labels").tobytes()), name=schema.subject)
    data.update(schema=schema, subjects=subjects)
    table = pd.DataFrame.from_dict(settings["checks"]["table"], orient="index").rename_axis("quantity")
    idata = tree.drop_nodes(list(_PARTS.values()))
    idata.attrs = {name: value for name, value in tree.attrs.items() if name not in (_VERSION, _SETTINGS)}
    return JointFit(
        model=JointModel(**settings["model"]),
        data=Curves(**data),
        scaling=_scaling(scaling),
        draws=Draws(**draws),
        idata=idata,
        sampler=settings["sampler"],
        notes=settings["notes"],
        checks=Diagnostics(**settings["checks"] | {"table": table}),
    )


def load(path: str | os.PathLike[str]) -> JointFit:
    """Open a fit that `JointFit.save` wrote. The file is read whole and closed, and no code in it is run.

    Examples
    --------
    >>> fit = load("fit.nc")  # doctest: +SKIP
    """
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            is_hdf5 = stream.read(4) == b"\x89HDF"
    except OSError as error:
        raise InputError(f"Can't open {path}: {error.strerror}. Check the path.") from None
    foreign = InputError(f"{path} is not a fit saved by misfit_bayes. Give the file that fit.save() wrote.")
    if not is_hdf5:
        raise foreign
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="access") as tree:
            if _VERSION not in tree.attrs:
                raise foreign
            if int(tree.attrs[_VERSION]) > FORMAT:
                raise InputError(
                    f"{path} has format {tree.attrs[_VERSION]}, newer than the {FORMAT} that this release reads. "
                    "Upgrade misfit_bayes."
                )
            fit = _restore(tree.load())
    except InputError:
        raise
    except Exception as error:  # HDF5, xarray and JSON each fail in their own way.
        raise InputError(
            f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it again, or refit."
        ) from None
    if not fit.converged:
        warn(fit.checks.verdict, ConvergenceWarning)
    return fit
