"""A formula for the covariates, and the columns that it makes of them."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data.expressions import Call, Column, Literal, Reference, evaluate, parse, parts
from misfit_bayes.data.terms import Terms, check_names
from misfit_bayes.errors import MAX_COLUMNS, InputError
from misfit_bayes.numerics.rounding import as_label


def _restored(entries: dict[str, Any]) -> dict[Any, Any]:
    """Undo what JSON does to a transform's state."""
    if isinstance(entries.get("constraints"), list):
        entries["constraints"] = np.array(entries["constraints"])
    return {int(key) if key.isdigit() else key: value for key, value in entries.items()}


def _filled(values: pd.Series) -> Any:
    """Blanks get values spread like the known ones, which leaves a spline's knots where they belong."""
    blank, values = values.isna(), values.copy()
    if blank.any() and len(known := values.dropna().sort_values()):
        values[blank] = known.to_numpy()[np.linspace(0, len(known) - 1, blank.sum()).astype(int)]
    return values if isinstance(values.dtype, pd.CategoricalDtype) else values.to_numpy(float)


def _n_columns(products: tuple[tuple[str, ...], ...], values: Mapping[str, Any]) -> float:
    """Levels span the constant, so a term holds a product for each subset of its factors that have levels."""
    widths, has_levels = {}, {name: hasattr(each, "cat") for name, each in values.items()}
    for name, each in values.items():
        widths[name] = len(each) if isinstance(each, dict) else math.prod(np.shape(each)[1:])
        widths[name] = max(len(each.cat.categories) - 1, 1) if has_levels[name] else widths[name]
    subsets = set[frozenset[str]]()
    for factors in products:
        if 2 ** sum(has_levels[name] for name in factors) > MAX_COLUMNS:
            return math.inf
        choices = ([(name,), ()] if has_levels[name] else [(name,)] for name in factors)
        subsets.update(frozenset(sum(chosen, ())) for chosen in product(*choices))
    return sum(math.prod(widths[name] for name in subset) for subset in subsets if subset)


@dataclass(frozen=True)
class Formula:
    """`state` is JSON of what the functions learnt from the fitted subjects, such as a spline's knots. `uses` has the
    variables behind each column of the design. `meanings` has what a factor computes, where a migrated file's text
    says otherwise."""

    text: str
    state: str = "{}"
    uses: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    meanings: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _ = self.terms  # So that no formula exists unchecked.

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.text)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return self.terms.columns(self.terms.factors)

    @property
    def categorical(self) -> dict[str, tuple[str, ...]]:
        """The variables inside C(...), each with its reference level if one is chosen."""
        found = dict[str, tuple[str, ...]]()
        for call in (part for tree in self.terms.factors.values() for part in parts(tree)):
            if isinstance(call, Call) and call.function == "C" and isinstance(column := call.arguments[0], Column):
                options = [*call.arguments[1:], call.options.get("contrasts"), call.options.get("levels")]
                name = self.terms.quoted.get(column.name, column.name)
                found[name] = found.get(name) or next(filter(None, map(_first_level, options)), ())
        return found

    @property
    def interactions(self) -> list[tuple[str, ...]]:
        """The variables of each term that multiplies several."""
        crossed = (self.terms.columns(factors) for factors in self.terms.products if len(factors) > 1)
        return list({frozenset(names): names for names in crossed if len(names) > 1}.values())

    @property
    def derived(self) -> list[str]:
        """The names of the terms that compute one thing from several variables, as I(weight / height**2) does."""
        alone = (factors for factors in self.terms.products if len(factors) == 1)
        return [self._name(factors[0]) for factors in alone if len(self.terms.columns(factors)) > 1]

    def check_meaning(self, header: list[str]) -> None:
        """Ask about what would be read otherwise than a user with these columns probably means it."""
        check_names(self.text, header)
        if self.terms.doubts:
            raise InputError(self.terms.doubts[0])

    def _matrix(self, table: pd.DataFrame, state: dict[str, Any]) -> Any:
        """formulaic codes and multiplies the factors, whose values it only looks up."""
        import formulaic
        from formulaic.parser.types import Factor, Term

        columns = {str(name): _filled(values) for name, values in table.items()}
        columns |= {stand_in: columns[name] for stand_in, name in self.terms.quoted.items() if name in columns}
        trees = self.terms.factors | {name: parse(text) for name, text in self.meanings.items()}
        try:
            values = {name: evaluate(tree, columns, state) for name, tree in trees.items()}
        except InputError as error:
            raise InputError(self.terms.restored(str(error), "`")) from None
        if any(isinstance(each, Reference) for each in values.values()):
            raise InputError("Treatment names a level, and stands inside C, as in C(arm, Treatment('b')).")
        if _n_columns(self.terms.products, values) > MAX_COLUMNS:
            raise InputError(
                f"The formula makes more than {MAX_COLUMNS:,} columns, the limit. Cross fewer columns, or merge levels."
            )
        terms = [Term([Factor(name, eval_method="lookup") for name in each]) for each in self.terms.products]
        intercept = Term([Factor("1", eval_method="literal")])
        spec = formulaic.ModelSpec(formula=formulaic.Formula([intercept, *terms]), na_action="ignore", output="numpy")
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(table[[]], context=values)
        except Exception:  # What is left to fail is the coding of levels.
            raise InputError(
                "The formula can't be evaluated on these data. Write levels as C(ward), or as C(arm, Treatment('b'))."
            ) from None

    def _name(self, column: str) -> str:
        """As without a formula, a level's column is called arm[b]."""
        return self.terms.restored(re.sub(r"\bC\(([\w.]+)\)", r"\1", column).replace("[T.", "["))

    def fitted(self, table: pd.DataFrame) -> "Formula":
        """For these subjects' `variables`, of which those with levels are categorical."""
        spec = self._matrix(table, state := dict[str, Any]()).model_spec
        uses = {
            self._name(column): self.terms.columns(factor.expr for factor in term.factors)
            for term, columns in spec.term_slices.items()
            for column in spec.column_names[columns]
            if str(term) != "1"
        }
        return replace(self, state=json.dumps(state, default=lambda value: value.tolist()), uses=uses)

    def design(self, table: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
        """These of its columns, (subject, column). One is NaN where any variable behind it is blank."""
        matrix = self._matrix(table, json.loads(self.state, object_hook=_restored))
        position = {self._name(column): index for index, column in enumerate(matrix.model_spec.column_names)}
        design = np.asarray(matrix, dtype=float)[:, [position[name] for name in names]]
        blanks = {variable: values.isna().to_numpy() for variable, values in table.items()}
        for name, values in zip(names, design.T, strict=True):
            blank = np.any([blanks[variable] for variable in self.uses[name]], axis=0)
            if (unusable := ~blank & ~(np.abs(values) < 1e100)).any():
                odd = table.loc[unusable, list(self.uses[name])].iloc[0]
                where = " and ".join(f"{variable} is {value}" for variable, value in odd.items())
                raise InputError(f"The formula's {name} is not a finite number where {where}. Change one of them.")
            values[blank] = np.nan
        return design


def _first_level(option: Any) -> tuple[str, ...]:
    """The level that one of C's further arguments makes the reference: Treatment's, or the first of a list."""
    if isinstance(option, Call) and option.function == "Treatment":
        option = next(iter([*option.arguments, *option.options.values()]), None)
    level = option.value if isinstance(option, Literal) else None
    level = level[0] if isinstance(level, list | tuple) and level else level
    return (as_label(level) if type(level) is float else str(level),) if isinstance(level, str | int | float) else ()
