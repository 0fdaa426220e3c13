"""Fits in netCDF files, under the names in `format`."""

import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from misfit_bayes.atomic import verified, with_digest, write_file
from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.formula import Formula
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.table import FileOptions
from misfit_bayes.errors import InputError
from misfit_bayes.families.function import FunctionFamily, Outline
from misfit_bayes.families.records import OutcomeScaling
from misfit_bayes.families.registry import FamilyChoice
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.joint import format as names
from misfit_bayes.joint.old_formulas import meanings_in_format_3
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.numerics.basis import NaturalSpline
from misfit_bayes.numerics.hazard import Hazard, SplineHazard, StepHazard
from misfit_bayes.numerics.trend import Trend
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.settings import Settings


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


def _curve_fields(curve: int, trend: Trend, noise_shape: NaturalSpline) -> dict[str, Any]:
    return {
        **names.SPLINE.write(trend.close, f"close_trend_{curve}_"),
        **names.SPLINE.write(trend.smooth, f"smooth_trend_{curve}_"),
        **names.TREND.write(trend, f"smooth_trend_{curve}_"),
        **names.SPLINE.write(noise_shape, f"noise_shape_{curve}_"),
    }


def _hazard_prefixes(fields: dict[str, Any]) -> list[str]:
    count = len(fields["baseline_level"])
    return [f"hazard_{cause}_" for cause in range(count)] if count > 1 else ["hazard_"]


def _scaling_fields(scaling: Scaling) -> dict[str, Any]:
    fields = names.SCALING.write(scaling) | names.OUTCOME_SCALING.write(scaling.outcome)
    for curve, parts in enumerate(zip(scaling.trends.by_curve, scaling.noise_shapes, strict=True)):
        fields |= _curve_fields(curve, *parts) | {names.WAVES.format(curve): scaling.waves[curve]}
    for prefix, hazard in zip(_hazard_prefixes(fields), scaling.outcome.hazards, strict=False):
        fields |= (names.STEP_HAZARD if isinstance(hazard, StepHazard) else names.SPLINE_HAZARD).write(hazard, prefix)
    return fields


def _scaling(fields: dict[str, Any]) -> Scaling:
    def spline(name: str, curve: int) -> NaturalSpline:
        return NaturalSpline(**names.SPLINE.read(fields, f"{name}_{curve}_"))

    def trend(curve: int) -> Trend:
        prefix = f"smooth_trend_{curve}_"
        unset = {prefix + name: value for name, value in names.UNSET_TREND.items()}
        return Trend(
            spline("close_trend", curve), spline("smooth_trend", curve), **names.TREND.read(unset | fields, prefix)
        )

    curves = range(len(fields["value_scale"]))
    prefixes = [prefix for prefix in _hazard_prefixes(fields) if f"{prefix}times" in fields]
    hazards: list[Hazard] = [StepHazard(**names.STEP_HAZARD.read(fields, prefix)) for prefix in prefixes]
    if "hazard_knots" in fields:
        hazards = [SplineHazard(**names.SPLINE_HAZARD.read(fields, "hazard_"))]
    return Scaling(
        trends=Trends(tuple(map(trend, curves))),
        noise_shapes=tuple(spline("noise_shape", curve) for curve in curves),
        outcome=OutcomeScaling(hazards=tuple(hazards), **names.OUTCOME_SCALING.read(fields)),
        waves=tuple(fields.get(names.WAVES.format(curve), np.zeros(0)) for curve in curves),
        **names.SCALING.read(names.UNSET_SCALING | fields),
    )


def _from_format_1(settings: dict[str, Any], draws: dict[str, Any], scaling: dict[str, Any]) -> None:
    """Those fits had a constant trend and constant noise, one scale for all of beta, and a spline for a hazard."""
    settings["model"]["priors"] |= {"beta_detail": 0.0, "noise_chi": 1.0}
    settings["components_by_curve"] = None
    settings["checks"] |= {"integration_error": 0.0, "gave_up": False}
    draws["extra"] = draws.pop("baseline")
    scaling["eta_centre"], scaling["eta_scale"] = scaling["outcome_centre"], scaling["outcome_scale"]
    if settings["model"]["family"] == "gamma":
        scaling["eta_centre"], scaling["eta_scale"] = float(np.log(scaling["outcome_scale"])), 1.0
    for curve, centre in enumerate(scaling.pop("value_centre")):
        level, zero = (NaturalSpline.constant(settings["data"]["domain"], height) for height in (centre, 0.0))
        scaling |= _curve_fields(curve, Trend(level, level, np.zeros((2, 2))), zero)
    if len(knots := scaling.pop("knots")):
        scaling["hazard_knots"] = knots


def _family_fields(fit: Posterior) -> str | dict[str, Any]:
    family = fit.response.family
    if not isinstance(family, FunctionFamily):
        return fit.model.family if isinstance(fit.model.family, str) else family.name
    probe = family.saved_probe or family.probe(fit.problem, fit.draws.extra[0])
    return names.OUTLINE.write(family.outline) | {"probe": probe}


def _family(stored: str | dict[str, Any], function: Callable[[Any], Any] | None) -> FamilyChoice:
    if isinstance(stored, str):
        if function is not None:
            raise InputError("This fit has a built-in family, so it needs no function. Leave family out.")
        return stored
    if function is None:
        return FunctionFamily(None, Outline(**names.OUTLINE.read(stored)), list(stored["probe"]))
    return function


def _check_function(fit: Posterior, stored: dict[str, Any]) -> None:
    family = fit.response.family
    assert isinstance(family, FunctionFamily)
    same = list(family.outline.shapes.items()) == list(stored["shapes"].items())
    if not same or not np.allclose(family.probe(fit.problem, fit.draws.extra[0]), stored["probe"]):
        raise InputError(
            "This is not the function that the fit was made with: its variables, priors or likelihood differ. That one "
            f"had the variables: {', '.join(stored['shapes']) or 'none'}."
        )


def save(fit: Posterior, path: str | os.PathLike[str]) -> None:
    schema = names.SCHEMA.write(fit.data.schema) | {"options": names.FILE_OPTIONS.write(fit.data.schema.options)}
    schema["formula"] = schema["formula"] and names.FORMULA.write(schema["formula"])
    data: dict[str, Any] = names.DATA.write(fit.data) | {"schema": schema}
    # As bytes in an array, the labels may be any text and of any number; an attribute's size is limited.
    labels = np.frombuffer(json.dumps(data.pop("subjects").tolist()).encode(), np.uint8)
    settings = {
        "model": names.MODEL.write(fit.model)
        | {"priors": names.PRIORS.write(fit.model.priors), "family": _family_fields(fit)},
        "sampler": fit.sampler,
        "notes": fit.notes,
        "components_by_curve": fit.components_by_curve,
        "checks": names.CHECKS.write(fit.checks) | {"table": fit.checks.table.to_dict("index")},
    }
    tree = fit.idata.copy()
    parts = {"data": data, "draws": names.DRAWS.write(fit.draws), "scaling": _scaling_fields(fit.scaling)}
    for part, fields in parts.items():
        tree[names.GROUPS[part]], settings[part] = _split(fields)
    tree[names.GROUPS["data"]]["labels"] = xr.DataArray(labels, dims="byte")
    tree.attrs = tree.attrs | {names.VERSION_ATTRIBUTE: names.FORMAT, names.SETTINGS_ATTRIBUTE: json.dumps(settings)}
    checksums = {  # For other readers, such as ArviZ, which know nothing of the digest.
        node.path: {
            name: {"fletcher32": True}
            for name, array in node.data_vars.items()
            if array.ndim and array.dtype.kind in "fiu"
        }
        for node in tree.subtree
    }
    buffer = io.BytesIO()  # Our own: the view that xarray would return can crash Python 3.12 when it is collected.
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=checksums)
    write_file(path, with_digest(buffer.getvalue()))


def _restore[Fit: Posterior](
    tree: xr.DataTree, fit_class: Callable[[Curves], type[Fit]], make_model: type[Settings], function: Any
) -> Fit:
    settings = _tuples(json.loads(tree.attrs[names.SETTINGS_ATTRIBUTE]))
    data, draws, scaling = (_join(tree[group].to_dataset(), settings[part]) for part, group in names.GROUPS.items())
    if int(tree.attrs[names.VERSION_ATTRIBUTE]) == 1:
        _from_format_1(settings, draws, scaling)
    draws = dict.fromkeys(names.UNSET_DRAWS, np.zeros((len(draws["mean"]), 0))) | draws
    options = FileOptions(**names.FILE_OPTIONS.read(data["schema"]["options"]))
    stored = names.UNSET_SCHEMA | data["schema"] | {"options": options}
    if stored["formula"] and int(tree.attrs[names.VERSION_ATTRIBUTE]) == 3:
        stored["formula"]["meanings"] = meanings_in_format_3(stored["formula"]["text"])
    stored["formula"] = stored["formula"] and Formula(**names.FORMULA.read(stored["formula"]))  # Which checks it.
    schema = Schema(**names.SCHEMA.read(stored))
    subjects = pd.Index(json.loads(data["labels"].tobytes()), name=schema.subject)
    model = settings["model"] | {"priors": names.PRIORS.read(names.UNSET_PRIORS | settings["model"]["priors"])}
    model["family"] = _family(model["family"], function)
    table = pd.DataFrame.from_dict(settings["checks"]["table"], orient="index").rename_axis("quantity")
    idata, ours = tree.drop_nodes(list(names.GROUPS.values())), (names.VERSION_ATTRIBUTE, names.SETTINGS_ATTRIBUTE)
    idata.attrs = {name: value for name, value in tree.attrs.items() if name not in ours}
    curves = Curves(**names.DATA.read(names.UNSET_DATA | data | {"schema": schema, "subjects": subjects}))
    fit = fit_class(curves)(
        model=make_model(**names.MODEL.read(names.UNSET_MODEL | model)),
        data=curves,
        scaling=_scaling(scaling),
        draws=Draws(**names.DRAWS.read(draws)),
        idata=idata,
        sampler=settings["sampler"],
        notes=settings["notes"],
        components_by_curve=settings["components_by_curve"],
        checks=Diagnostics(**names.CHECKS.read(settings["checks"] | {"table": table})),
    )
    if function is not None:
        _check_function(fit, settings["model"]["family"])
    return fit


def _hdf5_length(content: bytes) -> int:
    """What the file's first block gives as its length. Where it does so depends on that block's version."""
    at = 40 if content[8:9] == b"\0" else 28
    return int.from_bytes(content[at : at + 8], "little")


def _tree(path: str | os.PathLike[str]) -> xr.DataTree:
    """HDF5 may crash or hang on a damaged file. So it sees only one with a right digest, or with none."""
    foreign = InputError(f"{path} is not a fit saved by misfit_bayes. Give the file that fit.save() wrote.")
    damaged = InputError(f"{path} is truncated or damaged, or another program has changed it. Copy it again, or refit.")
    try:
        with Path(path).expanduser().open("rb") as stream:
            if (start := stream.read(4)) != b"\x89HDF":
                raise foreign
            stored = start + stream.read()
    except OSError as error:
        raise InputError(f"Can't open {path}: {error.strerror}. Check the path.") from None
    content = verified(stored)
    if content is None and len(stored) != _hdf5_length(stored):
        raise damaged
    with xr.open_datatree(io.BytesIO(content or stored), engine="h5netcdf", phony_dims="access") as tree:
        if names.VERSION_ATTRIBUTE not in tree.attrs:
            raise foreign
        if (version := int(tree.attrs[names.VERSION_ATTRIBUTE])) > names.FORMAT:
            raise InputError(
                f"{path} has format {version}, newer than the {names.FORMAT} that this release reads. "
                "Upgrade misfit_bayes."
            )
        if content is None and version >= names.FIRST_WITH_DIGEST:
            raise damaged
        return tree.load()


def read[Fit: Posterior](
    path: str | os.PathLike[str], fit_class: Callable[[Curves], type[Fit]], make_model: type[Settings], function: Any
) -> Fit:
    """The file's fit and model, as instances of these classes. `function` is its family, or None."""
    try:
        return _restore(_tree(path), fit_class, make_model, function)
    except InputError:
        raise
    except Exception as error:  # HDF5, xarray and JSON each fail in their own way.
        raise InputError(
            f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it again, or refit."
        ) from None
