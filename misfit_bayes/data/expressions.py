"""The factors of a formula, such as `log(crp)` or `I(age > 65)`.

A factor's text is parsed into a tree of columns, literals and listed functions, and only that tree is evaluated. No
text reaches Python's `eval`, here or in formulaic, so a formula has no way to run anything else.
"""

import ast
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data.table import listing
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import as_label, onto

_MOST_DF = 30


class Column(NamedTuple):
    name: str


class Literal(NamedTuple):
    value: Any


class Call(NamedTuple):
    """`text` is the call as Python would print it. What a transform learns is kept under that."""

    function: str
    arguments: tuple["Expression", ...]
    options: dict[str, "Expression"]
    text: str


type Expression = Column | Literal | Call


class Reference(NamedTuple):
    """The level that `Treatment` names."""

    level: Any


def _numbers(values: Any) -> np.ndarray:
    if isinstance(values, pd.Series):
        if set(values.cat.categories.str.casefold()) <= {"true", "false"}:
            return (values.astype(str).str.casefold() == "true").to_numpy(float)
        raise InputError(
            f"{values.name!r} holds levels, {listing(values.cat.categories)}, so it can't be computed with. Compare it "
            f"with one of them, as in I({values.name} == {values.cat.categories[0]!r})."
        )
    if isinstance(values, dict | Reference | str | list | tuple) or hasattr(values, "dtypes"):
        raise InputError("It needs numbers. A spline or C(...) can only stand by itself, or in an interaction.")
    return np.asarray(values, dtype=float)


def level_named(levels: pd.Index, name: Any) -> str:
    """As in a table, letter case does not matter, and 2.0 is "2"."""
    spellings = {str(name).strip().casefold(), as_label(float(name)) if isinstance(name, int | float) else ""}
    for level in sorted(levels, key=lambda level: level != name):
        if level.casefold() in spellings:
            return str(level)
    raise InputError(f"{name!r} is not one of the levels, {listing(levels, 20)}. Name one of those.")


def _elementwise(function: np.ufunc) -> Callable[..., np.ndarray]:
    if function.nin == 1:
        return lambda x, /: function(_numbers(x))
    return lambda x, y, /: function(_numbers(x), _numbers(y))


def _extreme(function: np.ufunc) -> Callable[..., np.ndarray]:
    return lambda x, y, /, *more: reduce(function, map(_numbers, (x, y, *more)))


def _truth(function: np.ufunc) -> Callable[..., np.ndarray]:
    """1 or 0; or NaN for what is no number, as the log of a negative one."""

    def truth(*given: Any) -> np.ndarray:
        values = np.broadcast_arrays(*map(_numbers, given))
        result = function(*values) if len(values) == 1 else reduce(function, values)
        return np.where(np.isnan(values).any(axis=0), np.nan, result)

    return truth


def _comparison(function: np.ufunc) -> Callable[..., np.ndarray]:
    def compare(x: Any, y: Any) -> np.ndarray:
        x, y = (y, x) if isinstance(y, pd.Series) and function in (np.equal, np.not_equal) else (x, y)
        if isinstance(x, pd.Series) and function in (np.equal, np.not_equal):
            other = y.to_numpy(object) if isinstance(y, pd.Series) else level_named(x.cat.categories, y)
            return function(x.to_numpy(object), other).astype(float)
        return _truth(function)(onto(_numbers(x), _numbers(y)), y)

    return compare


def _is_in(x: Any, options: Any) -> np.ndarray:
    each = options if isinstance(options, list | tuple) else [options]
    return np.max([_comparison(np.equal)(x, option) for option in each], axis=0)


def _log(x: Any, /, base: Any = np.e) -> np.ndarray:
    return np.log(_numbers(x)) / np.log(_numbers(base))


def _treatment(reference: Any = None, base: Any = None) -> Reference:
    return Reference(base if reference is None else reference)


def _categorical(column: pd.Series, /, contrasts: Any = None, *, levels: Any = None) -> Any:
    from formulaic.transforms import C, ContrastsRegistry

    found = column.cat.categories
    if levels is not None:
        levels = [level_named(found, level) for level in levels]
        if sorted(levels) != sorted(found):
            raise InputError(f"levels must name each of {listing(found, 20)} once.")
    if isinstance(contrasts, Reference):
        named = contrasts.level
        contrasts = None if named is None else ContrastsRegistry.treatment(level_named(found, named))
    return C(column, contrasts, levels=levels)


def _check_size(name: str, size: Any, least: int) -> None:
    if isinstance(size, bool) or not isinstance(size, int) or not least <= size <= _MOST_DF:
        raise InputError(f"{name} must be a whole number, at least {least} and up to {_MOST_DF}.")


def _spline(basis: Any, x: Any, df: Any, knots: Any, least_df: int, **options: Any) -> Any:
    if df is not None or knots is not None:
        _check_size(*(("df", df, least_df) if knots is None else ("The number of knots", np.size(knots), 1)))
    values = _numbers(x)
    if options["_state"] or len(np.unique(values[np.isfinite(values)])) >= (df or 2):
        with suppress(ValueError, TypeError, IndexError):
            return basis(values, df=df, knots=knots if knots is None else np.ravel(knots), **options)
    raise InputError(
        "A spline needs either df, as in df=4, or knots. The column must have more different values than that, and its "
        "range must hold the knots and lie within any bounds."
    )


def _natural_spline(
    x: Any, /, df: Any = None, knots: Any = None, lower_bound: Any = None, upper_bound: Any = None,
    constraints: Any = None, extrapolation: Any = "extend", *, _state: dict[str, Any],
) -> Any:  # fmt: skip
    from formulaic.transforms import natural_cubic_spline

    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound, "extrapolation": extrapolation}
    least_df = 3 if constraints is None else 2  # With fewer it would be a straight line.
    return _spline(natural_cubic_spline, x, df, knots, least_df, constraints=constraints, _state=_state, **bounds)


def _b_spline(
    x: Any, /, df: Any = None, knots: Any = None, degree: Any = 3, include_intercept: Any = False,
    lower_bound: Any = None, upper_bound: Any = None, extrapolation: Any = "extend", *, _state: dict[str, Any],
) -> Any:  # fmt: skip
    """By default it goes on beyond the fitted range, as R's does."""
    from formulaic.transforms import basis_spline

    _check_size("degree", degree, 0)
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound, "extrapolation": extrapolation}
    shape = {"degree": degree, "include_intercept": bool(include_intercept)}
    return _spline(
        basis_spline, x, df, knots, max(degree + bool(include_intercept), 1), _state=_state, **shape, **bounds
    )


def _polynomial(x: Any, /, degree: Any = 1, raw: Any = False, *, _state: dict[str, Any]) -> Any:
    from formulaic.transforms import poly

    _check_size("degree", degree, 1)
    if not (raw or _state) and len(np.unique(_numbers(x))) <= degree:
        raise InputError("The column must have more different values than the degree. Lower it.")
    return poly(_numbers(x), degree, bool(raw), _state=_state)


def _scale(x: Any, /, center: Any = True, scale: Any = True, ddof: Any = 1, *, _state: dict[str, Any]) -> np.ndarray:
    from formulaic import transforms

    return transforms.scale(_numbers(x), center, scale, ddof, _state=_state)


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "log": _log,
    **{name: _elementwise(getattr(np, name)) for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{name: _extreme(getattr(np, name)) for name in ("minimum", "maximum")},
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "cr": _natural_spline,
    "bs": _b_spline,
    "poly": _polynomial,
    "center": lambda x, /, *, _state: _scale(x, scale=False, _state=_state),
    "scale": _scale,
    "I": lambda x, /: x,
    "C": _categorical,
    "Treatment": _treatment,
    **_ON_NUMBERS,
}
_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mult": np.multiply, "Div": np.divide, "Pow": np.power}
_COMPARISONS = {
    **{"Lt": np.less, "LtE": np.less_equal, "Gt": np.greater, "GtE": np.greater_equal},
    **{"Eq": np.equal, "NotEq": np.not_equal},
}
_OPERATORS: dict[str, Callable[..., Any]] = {  # By their names in Python's syntax tree.
    **{name: _elementwise(each) for name, each in (_ARITHMETIC | {"USub": np.negative, "UAdd": np.positive}).items()},
    "In": _is_in,
    **{name: _comparison(each) for name, each in _COMPARISONS.items()},
    **{
        name: _truth(each) for name, each in {"And": np.logical_and, "Or": np.logical_or, "Not": np.logical_not}.items()
    },
}
_SPELLINGS = {f"np.{name}": name for name in _ON_NUMBERS} | {"contr.treatment": "Treatment"}
COUNTERPARTS = {
    name: counterpart
    for names, counterpart in {
        "ns": "For a natural spline write cr(age, df=4). Its df counts the constant, so add 1 to that of ns.",
        "rcs s pspline lo te": "For a smooth effect write cr(age, df=4), a natural spline.",
        "offset": "For counts, name the column in the exposure option, without its log.",
        "strata": "Name matched sets in the matched option, and centres in the cluster option.",
        "cluster frailty": "Name the column in the cluster option.",
        "relevel": "For another reference level write C(arm, Treatment('b')).",
        "cut ifelse np.where": "Write a comparison, which is 1 where it holds, as in I(age > 65).",
        "ordered as.ordered as.character": "For levels write C(stage).",
        "as.numeric as.integer": "A column of numbers, or a comparison such as I(age > 65), is a number already.",
        "min max": "Write minimum(a, b) or maximum(a, b).",
        "mean sd": "Write center(age) or scale(age).",
        "Q": "Put the name in backticks.",
    }.items()
    for name in names.split()
}


def _dotted_name(node: ast.expr) -> str | None:
    """A name such as ecog.score, which is no attribute here."""
    if isinstance(node, ast.Attribute):
        return (start := _dotted_name(node.value)) and f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _call(node: ast.Call) -> Call:
    written, text = _dotted_name(node.func) or "", ast.unparse(node)
    name = _SPELLINGS.get(written, written)
    if name not in FUNCTIONS:
        cure = COUNTERPARTS.get(name, f"Its functions are {', '.join(FUNCTIONS)}. Compute anything else beforehand.")
        raise InputError(f"The formula can't use {text}. {cure}")
    arguments = tuple(map(expression, node.args))
    options = {each.arg or "**": expression(each.value) for each in node.keywords}
    parameters = [each for each in inspect.signature(FUNCTIONS[name]).parameters.values() if each.name != "_state"]
    try:
        inspect.Signature(parameters).bind(*arguments, **options)
    except TypeError:
        takes = ", ".join(each.name for each in parameters)
        raise InputError(f"The formula holds {text}, but the arguments of {written} are: {takes}.") from None
    if name == "C" and not isinstance(arguments[0], Column):
        raise InputError(f"The formula holds {text}, but C takes a column's name. Use I(...).")
    return Call(name, arguments, options, text)


def expression(node: ast.expr) -> Expression:
    """Anything but columns, literals, arithmetic, comparisons and the listed functions is refused."""

    def operation(operator: ast.AST, *operands: ast.expr) -> Call:
        return Call(type(operator).__name__, tuple(map(expression, operands)), {}, ast.unparse(node))

    if name := _dotted_name(node):
        return Column(name)
    try:
        return Literal(ast.literal_eval(node))
    except (ValueError, TypeError):
        pass
    match node:
        case ast.Call():
            return _call(node)
        case ast.UnaryOp(operator, operand) if type(operator).__name__ in _OPERATORS:
            return operation(operator, operand)
        case ast.BinOp(left, operator, right) if type(operator).__name__ in _OPERATORS:
            return operation(operator, left, right)
        case ast.BoolOp(operator, operands):
            return operation(operator, *operands)
        case ast.Compare(left, [operator], [right]) if type(operator).__name__ in _OPERATORS:
            return operation(operator, left, right)
    raise InputError(
        f"The formula can't use {ast.unparse(node)}. It may hold columns, arithmetic, comparisons joined by & or |, "
        f"and the functions {', '.join(FUNCTIONS)}. Compute anything else beforehand."
    )


def parse(text: str) -> Expression:
    return expression(ast.parse(text, mode="eval").body)


def parts(tree: Expression) -> Iterator[Expression]:
    """The tree and all that is in it."""
    yield tree
    if isinstance(tree, Call):
        for each in (*tree.arguments, *tree.options.values()):
            yield from parts(each)


def evaluate(tree: Expression, columns: Mapping[str, Any], state: dict[str, dict[str, Any]]) -> Any:
    """`columns` are arrays of numbers, or categorical Series. A transform learns into `state`, or reads from it."""
    if isinstance(tree, Column):
        return columns[tree.name]
    if isinstance(tree, Literal):
        return tree.value
    function = FUNCTIONS.get(tree.function) or _OPERATORS[tree.function]
    arguments = [evaluate(each, columns, state) for each in tree.arguments]
    options = {name: evaluate(each, columns, state) for name, each in tree.options.items()}
    if "_state" in inspect.signature(function).parameters:
        options["_state"] = state.setdefault(tree.text, {})
    try:
        with np.errstate(all="ignore"):
            return function(*arguments, **options)
    except InputError as error:
        problem = str(error)
    except (ValueError, TypeError, ArithmeticError, LookupError, AttributeError):
        problem = "Its arguments are not of the kinds that it takes. Check them."
    raise InputError(f"The formula's {tree.text} can't be evaluated. {problem}")
