"""Formulas for the covariates. formulaic evaluates their terms as Python, so each is checked against a list first."""

import ast
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.errors import InputError

_ON_NUMBERS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
_ON_LEVELS = ("C", "Treatment", "contr.treatment")
FUNCTIONS = ("cr", "bs", "poly", "center", "scale", "I", *_ON_LEVELS[:2], *_ON_NUMBERS)
_CALLS = {*FUNCTIONS, *_ON_LEVELS, *(f"np.{name}" for name in _ON_NUMBERS)}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_LONGEST, _MOST_DF = 2000, 30
_QUOTED = "quoted_{}_"  # Stands for a name in backticks, so that formulaic and the check parse the same text.


def _is_literal(node: ast.expr) -> bool:
    try:
        ast.literal_eval(node)
    except (ValueError, TypeError):
        return False
    return True


def _columns_in(node: ast.expr) -> list[str]:
    """The columns that an expression reads. Anything but arithmetic and the listed functions is refused."""
    match node:
        case ast.Name(name):
            return [name]
        case ast.Constant(int() | float()):
            return []
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _columns_in(operand)
        case ast.BinOp(left, operator, right) if isinstance(operator, _OPERATORS):
            if names := _columns_in(left) + _columns_in(right):
                return names
            raise InputError(f"The formula holds {ast.unparse(node)}. Write that as one number.")
        case ast.Compare(left, [operator], [right]) if isinstance(operator, _COMPARISONS):
            return _columns_in(left) + ([] if _is_literal(right) else _columns_in(right))
        case ast.Call(function, given, options) if (name := ast.unparse(function)) in _CALLS:
            sizes = [each.value for each in options if each.arg in ("df", "degree")]
            sizes += given[1:] if name in ("cr", "bs", "poly") else []
            if not all(isinstance(each, ast.Constant) and each.value in range(_MOST_DF + 1) for each in sizes):
                raise InputError(f"In {ast.unparse(node)}, df or degree must be a whole number up to {_MOST_DF}.")
            if name == "C" and not (given and isinstance(given[0], ast.Name)):
                raise InputError(f"The formula holds {ast.unparse(node)}, but C takes a column's name. Use I(...).")
            arguments = [*given, *(each.value for each in options)]
            return [name for each in arguments if not _is_literal(each) for name in _columns_in(each)]
    raise InputError(
        f"The formula can't use {ast.unparse(node)}. It may hold columns, arithmetic, comparisons and the functions "
        f"{', '.join(FUNCTIONS)}. Put a name with spaces or dots in backticks, and compute anything else beforehand."
    )


def _outside_brackets(text: str) -> str:
    inner = re.sub(r"\([^()]*\)|\{[^{}]*\}", "@", text)
    return text if inner == text else _outside_brackets(inner)


def _functions() -> dict[str, Any]:
    """Those that formulaic lacks, and a `bs` that goes on beyond the fitted range, as R's does."""
    from formulaic.transforms import basis_spline, stateful_transform

    @stateful_transform
    def bs(*given: Any, _state: dict[str, Any], **options: Any) -> Any:
        return basis_spline(*given, _state=_state, **{"extrapolation": "extend", **options})

    return {"bs": bs} | {name: getattr(np, name) for name in _ON_NUMBERS}


def _restored(entries: dict[str, Any]) -> dict[Any, Any]:
    """Undo what JSON does to formulaic's state."""
    if isinstance(entries.get("constraints"), list):
        entries["constraints"] = np.array(entries["constraints"])
    return {int(key) if key.isdigit() else key: value for key, value in entries.items()}


@dataclass(frozen=True)
class Formula:
    """`state` is JSON of what the functions learnt from the fitted subjects, such as a spline's knots. `uses` has the
    variables behind each column of the design."""

    text: str
    state: str = "{}"
    uses: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str) or len(self.text) > _LONGEST:
            raise InputError(f"formula must be text of at most {_LONGEST:,} characters, as in 'cr(age, df=4) + sex'.")
        if not self.variables:
            raise InputError("The formula names no column. Give one, as in 'cr(age, df=4) + sex', or leave it out.")

    @cached_property
    def _quoted(self) -> dict[str, str]:
        names = dict.fromkeys(re.findall(r"`([^`]+)`", self.text))
        return {_QUOTED.format(number): name for number, name in enumerate(names)}

    @cached_property
    def _terms(self) -> Any:
        import formulaic

        text = self.text.strip().removeprefix("~")
        for stand_in, name in self._quoted.items():
            text = text.replace(f"`{name}`", stand_in)
        if "~" in text or "|" in text:
            raise InputError(
                "formula has only the covariates, as in 'age + sex'. Name the outcome in the outcome option, and any "
                "sites in the cluster option."
            )
        if re.search(r"(?<![\w.])\.(?![\w.])", text):
            raise InputError("The formula can't use a dot for all columns. List the covariates, with +.")
        if re.search(r"\)[\s)]*(\*\*|\^)(?!\s*[1-4](?![\d*^]))", text):
            raise InputError("In a formula, a bracket can be raised only to the power 2, 3 or 4.")
        if power := re.search(r"(?:^|[+:*])\s*(\w+)\s*(?:\*\*|\^)\s*(\d+)", _outside_brackets(text)):
            name = f"`{self._quoted[power[1]]}`" if power[1] in self._quoted else power[1]
            raise InputError(f"In a formula, a power crosses terms. For a column's power, write I({name}**{power[2]}).")
        try:
            terms = formulaic.Formula(text)
        except Exception as error:  # Its parser and Python's each fail in their own way.
            raise InputError(f"The formula can't be read: {str(error).splitlines()[0]}") from None
        if not any(str(term) == "1" for term in terms):
            raise InputError("The model always has an intercept. Take the 0 or -1 out of the formula.")
        return terms

    def _reads(self, term: Any) -> tuple[str, ...]:
        names = []
        for factor in term.factors:
            if factor.eval_method.name == "PYTHON":
                names += _columns_in(ast.parse(factor.expr, mode="eval").body)
            elif factor.eval_method.name == "LOOKUP":
                names.append(factor.expr)
        return tuple(dict.fromkeys(self._quoted.get(name, name) for name in names))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(name for term in self._terms for name in self._reads(term)))

    @property
    def categorical(self) -> tuple[str, ...]:
        """Those of `variables` that are inside C(...)."""
        names = re.findall(r"\bC\((\w+)", str(self._terms))
        return tuple(self._quoted.get(name, name) for name in names)

    def _matrix(self, table: pd.DataFrame) -> Any:
        """Blanks are filled with values spread like the known ones, which leaves a spline's knots where they belong."""
        import formulaic

        filled = table.copy()
        for name, values in table.items():
            known, blank = values.dropna().sort_values(), values.isna()
            if blank.any() and len(known):
                filled.loc[blank, name] = known.to_numpy()[np.linspace(0, len(known) - 1, blank.sum()).astype(int)]
        filled = filled.assign(**{stand_in: filled[name] for stand_in, name in self._quoted.items()})
        state = json.loads(self.state, object_hook=_restored)
        spec = formulaic.ModelSpec(formula=self._terms, transform_state=state, na_action="ignore", output="numpy")
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(filled, context=_functions())
        except Exception as error:
            raise InputError(f"The formula can't be evaluated on these data. {error}") from None

    def _name(self, column: str) -> str:
        """As without a formula, a level's column is called arm[b]."""
        name = re.sub(r"\bC\((\w+)\)", r"\1", column).replace("[T.", "[")
        return re.sub(_QUOTED.format(r"\d+"), lambda found: self._quoted.get(found[0], found[0]), name)

    def fitted(self, table: pd.DataFrame) -> "Formula":
        """For these subjects' `variables`, of which those with levels are categorical."""
        spec = self._matrix(table).model_spec
        uses = {
            self._name(column): self._reads(term)
            for term, columns in spec.term_slices.items()
            for column in spec.column_names[columns]
            if str(term) != "1"
        }
        return Formula(self.text, json.dumps(spec.transform_state, default=lambda value: value.tolist()), uses)

    def design(self, table: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
        """These of its columns, (subject, column). One is NaN where any variable behind it is blank."""
        matrix = self._matrix(table)
        position = {self._name(column): index for index, column in enumerate(matrix.model_spec.column_names)}
        design = np.asarray(matrix, dtype=float)[:, [position[name] for name in names]]
        for name, values in zip(names, design.T, strict=True):
            blank = table[list(self.uses[name])].isna().any(axis=1).to_numpy()
            if not np.isfinite(values[~blank]).all():
                odd = table.loc[~blank & ~np.isfinite(values), list(self.uses[name])].iloc[0]
                where = " and ".join(f"{variable} is {value}" for variable, value in odd.items())
                raise InputError(f"The formula's {name} is not a finite number where {where}. Change one of them.")
            values[blank] = np.nan
        return design
