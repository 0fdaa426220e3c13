"""A formula's text as terms, each a product of factors. formulaic expands +, * and :, and evaluates nothing."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from misfit_bayes.data.expressions import COUNTERPARTS, Column, Expression, parse, parts
from misfit_bayes.errors import MAX_COLUMNS, InputError

_LONGEST = 2000
_STAND_IN = "quoted_{}_"  # For a name in backticks, which Python can't parse.
_TEXT = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(rf"{_TEXT}|`[^`]+`|[\w.]+(?:\s*\()?|=\s*[TF](?=\s*[,)])|%in%|[!=]=|&&|\|\||.", re.DOTALL)
_FROM_R = {"factor(": "C(", "as.factor(": "C(", "pmin(": "minimum(", "pmax(": "maximum(", "^": "**"}
_FROM_R_IN_CALLS = {
    "%in%": " in ",
    "=T": "=True",
    "=F": "=False",
    "TRUE": "True",
    "FALSE": "False",
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
}
_BACKTICKS = "Put a column's name in backticks if it holds spaces or signs, or starts with a digit."


def _in_python(text: str) -> tuple[str, dict[str, str]]:
    """With R's spellings translated, and a stand-in for each name in backticks; and the names by their stand-ins."""
    tokens, quoted, open_brackets = [], dict[str, str](), list[str]()
    for token in _TOKEN.findall(text.strip().removeprefix("~")):
        in_call = any(bracket != "(" for bracket in open_brackets)
        if token == "~" or (token in ("|", "||") and not in_call):
            raise InputError(
                "formula has only the covariates, as in 'age + sex'. Name the outcome in the outcome option, and any "
                "sites in the cluster option."
            )
        if token in ("<", ">", "==", "!=") and not in_call:
            raise InputError("In a formula, a comparison stands inside I, as in I(age > 50).")
        if (name := token.rstrip("( ")).startswith("as.") and token[-1] == "(" and name in COUNTERPARTS:
            raise InputError(f"The formula can't use {name}. {COUNTERPARTS[name]}")  # Python could not even parse it.
        if token == ".":
            raise InputError("The formula can't use a dot for all columns. List the covariates, with +.")
        if token[0] == "=":
            token = token.replace(" ", "")
        elif len(token) > 2 and token[0] == "`":
            token = quoted.setdefault(token[1:-1], _STAND_IN.format(len(quoted)))
        elif token[-1] in "({":
            open_brackets.append(token := "".join(token.split()))
            token = "[" if in_call and token == "c(" else token
        elif token in ")}" and open_brackets:
            token = "]" if open_brackets.pop() == "c(" else token
        tokens.append((_FROM_R | _FROM_R_IN_CALLS if in_call else _FROM_R).get(token, token))
    return "".join(tokens), {stand_in: name for name, stand_in in quoted.items()}


def _count(node: Any, operators: list[Any]) -> int:
    """At most how many terms this part of formulaic's syntax tree expands to. Its operators are added to the list."""
    if not hasattr(node, "operator"):
        return 1
    operators.append(node)
    symbol, counts = node.operator.symbol, [_count(each, operators) for each in node.args]
    if symbol == "**":
        base, power = node.args
        if counts[0] == 1:
            raise InputError(f"In a formula, a power crosses terms. For a column's power, write I({base}**{power}).")
        if str(power) not in ("1", "2", "3", "4"):
            raise InputError("In a formula, a bracket can be raised only to the power 2, 3 or 4.")
        return sum(math.comb(counts[0], order + 1) for order in range(int(str(power))))
    return {"*": sum(counts) + math.prod(counts), ":": math.prod(counts)}.get(symbol, sum(counts))


def _doubt(node: Any, factors: Collection[str]) -> str:
    last = node.args[-1]
    if node.operator.symbol == "/":
        return "In a formula, a / b does not divide. Write I(a / b) for a ratio, or a + a:b for b within a."
    if node.operator.symbol == "in":
        return "In a formula, write b + a:b for a within b, or I(a %in% c(1, 2)) for whether a is one of those."
    if node.operator.symbol == "-" and not hasattr(last, "operator") and str(last) not in factors:
        return (
            f"In a formula, a minus takes a term out, so {last} would not be used. Write I(a - b) for a difference. "
            f"{_BACKTICKS}"
        )
    return ""


@dataclass(frozen=True)
class Terms:
    """`products` has each term's factors, by their text, and `factors` what each computes.

    In both, a name that was in backticks is its stand-in, a key of `quoted`. `doubts` are questions about what is
    valid in a formula, but was probably meant as arithmetic.
    """

    products: tuple[tuple[str, ...], ...]
    factors: dict[str, Expression]
    quoted: dict[str, str]
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> "Terms":
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise InputError(f"formula must be text of at most {_LONGEST:,} characters, as in 'cr(age, df=4) + sex'.")
        text, quoted = _in_python(text)
        try:
            return cls._parsed(text, quoted)
        except InputError as error:
            raise InputError(_restored(str(error), quoted, "`")) from None
        except Exception:  # formulaic's parser and Python's each fail in their own way.
            raise InputError(
                f"The formula can't be read. Check that its brackets and quotes close, and that a sign such as + joins "
                f"each term to the next. {_BACKTICKS}"
            ) from None

    @classmethod
    def _parsed(cls, text: str, quoted: dict[str, str]) -> "Terms":
        import formulaic

        operators = list[Any]()
        if _count(formulaic.parser.DefaultFormulaParser().get_ast(text), operators) > MAX_COLUMNS:
            raise InputError(f"The formula expands to more than {MAX_COLUMNS:,} terms, the limit. Cross fewer columns.")
        terms: list[Any] = list(formulaic.Formula(text))
        if "1" not in map(str, terms):
            raise InputError("The model always has an intercept. Take the 0 or -1 out of the formula.")
        terms, factors = [term for term in terms if str(term) != "1"], dict[str, Expression]()
        for factor in (factor for term in terms for factor in term.factors):
            name, looked_up = factor.expr, factor.eval_method.name == "LOOKUP"
            factors[name] = Column(name) if looked_up else parse(name)
            if not any(isinstance(part, Column) for part in parts(factors[name])):
                raise InputError(f"The formula's {name} names no column. For arithmetic, use I(...). {_BACKTICKS}")
        if not terms:
            raise InputError("The formula names no column. Give one, as in 'cr(age, df=4) + sex', or leave it out.")
        products = tuple(tuple(factor.expr for factor in term.factors) for term in terms)
        doubts = (_doubt(each, factors) for each in operators)
        return cls(products, factors, quoted, tuple(_restored(each, quoted, "`") for each in doubts if each))

    def columns(self, factors: Iterable[str]) -> tuple[str, ...]:
        """Those that these factors read."""
        names = (part.name for factor in factors for part in parts(self.factors[factor]) if isinstance(part, Column))
        return tuple(dict.fromkeys(self.quoted.get(name, name) for name in names))

    def restored(self, text: str, mark: str = "") -> str:
        """With the names in place of their stand-ins, between these marks."""
        return _restored(text, self.quoted, mark)


def _restored(text: str, quoted: dict[str, str], mark: str) -> str:
    return re.sub(_STAND_IN.format(r"\d+"), lambda found: mark + quoted.get(found[0], found[0]) + mark, text)


def check_names(text: str, header: Iterable[str]) -> None:
    """Refuse a formula in which a column's name, such as waist-hip, would be read as several columns."""
    bare = re.sub(rf"{_TEXT}|`[^`]+`", " ", text)
    for name in map(str.strip, header):
        split = len(_TOKEN.findall(name)) > 1 and re.search(r"[^\W\d]", name)
        if split and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare, re.IGNORECASE):
            raise InputError(
                f"In the formula, {name} would not be read as the column of that name. If you mean that column, put it "
                f"in backticks: `{name}`. If not, rename the column."
            )
