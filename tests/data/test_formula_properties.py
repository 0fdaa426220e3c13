"""Random formulas. For a long run, add --hypothesis-profile=long."""

import sys
from contextlib import suppress

import numpy as np
import pandas as pd
from hypothesis import example, given
from hypothesis import strategies as st

import misfit_bayes as mb
from misfit_bayes.data.formula import Formula

_RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({name: _RNG.uniform(0.5, 3, 12) for name in ("age", "ecog.score", "body mass")})
TABLE["arm"] = pd.Categorical(list("abc") * 4)

# Each strategy gives a text, and what plain NumPy makes of it.
LEAVES = st.sampled_from(
    [(text, TABLE[text.strip("`")].to_numpy()) for text in ("age", "ecog.score", "`body mass`")]
    + [("(arm == 'b')", 1.0 * (TABLE["arm"] == "b").to_numpy()), ("2", np.full(12, 2.0)), ("0.7", np.full(12, 0.7))]
)
OPERATIONS = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (1 + {}^2))": lambda x, y: x / (1 + y**2),
    "({} > {} + 0.013)": lambda x, y: x > y + 0.013,
    "({} < 1.9 & {} > 1.1)": lambda x, y: (x < 1.9) & (y > 1.1),
    "({} < 1.1 | {} > 1.9)": lambda x, y: (x < 1.1) | (y > 1.9),
    "(-{})": np.negative,
    "log1p(abs({}))": lambda x: np.log(1 + abs(x)),
    "np.sqrt({} ** 2)": np.abs,
    "log(1 + abs({}), 10)": lambda x: np.log10(1 + abs(x)),
    "maximum({}, {}, {})": lambda *each: np.max(each, axis=0),
    "minimum({}, {})": np.minimum,
    "center(age + {})": lambda x: TABLE["age"].to_numpy() + x - (TABLE["age"].to_numpy() + x).mean(),
}


@st.composite
def operations(draw, operands):
    text = draw(st.sampled_from(list(OPERATIONS)))
    texts, values = zip(*(draw(operands) for _ in range(text.count("{}"))), strict=True)
    return text.format(*texts), 1.0 * OPERATIONS[text](*values)


@given(st.recursive(LEAVES, operations, max_leaves=8))
def test_a_term_is_what_numpy_computes_and_one_subject_is_coded_as_among_all(case):
    formula = Formula(f"I(age + {case[0]})").fitted(TABLE)
    design = formula.design(TABLE, tuple(formula.uses))
    np.testing.assert_allclose(design[:, 0], TABLE["age"] + case[1], atol=1e-9)
    np.testing.assert_allclose(formula.design(TABLE[3:4], tuple(formula.uses)), design[3:4], atol=1e-12)


PIECES = st.sampled_from(
    [
        *(
            "age",
            "arm",
            "`body mass`",
            "ecog.score",
            "'a'",
            "'\\x60'",
            "'\\x5c'",
            "'\\x27'",
            "0",
            "1",
            "2",
            "4",
            "1e999",
        ),
        *"()[]{},=+-*/:^|&~!<>.`'\"\\#%@; \n",
        *(
            "**",
            "==",
            "True",
            "None",
            "df=",
            "knots=",
            "levels=",
            "degree=",
            "constraints=",
            "_state=",
            "lambda:",
            " in ",
        ),
        *(f"{name}(" for name in ("I", "C", "cr", "bs", "poly", "scale", "log", "maximum", "Treatment", "c", "Q")),
        *("print(", "np.load(", "__import__(", ".__class__", " for x in ", "f'{", ":="),
    ]
)
ARGUMENTS = st.sampled_from(
    ["age", "arm", "4", "-1", "2.5", "None", "True", "'a'", "[1, 2]", "[[1], [0], [2]]", "{'a': 1}"]
)
CALLS = st.recursive(
    ARGUMENTS,
    lambda inner: st.builds(
        lambda name, first, rest: f"{name}({', '.join([first, *map(''.join, rest)])})",
        st.sampled_from(["I", "C", "cr", "bs", "poly", "scale", "center", "log", "maximum", "Treatment"]),
        st.sampled_from(["age", "arm"]) | inner,
        st.lists(
            st.tuples(st.sampled_from(["", "df=", "knots=", "levels=", "center=", "-", "age > "]), inner), max_size=2
        ),
    ),
    max_leaves=5,
)
_executed = []
sys.addaudithook(lambda event, arguments: _executed.append(arguments[0]) if event == "exec" else None)


@given(st.lists(PIECES | CALLS, max_size=10).map("".join) | CALLS)
@example(r"""I(age, '\x5c', '\x60', '\x27\x60\x27, print\x28\x27ran\x27\x29\x29#')""")
@example("I(" + "-" * 1990 + "age)")
def test_any_text_is_read_or_refused_and_none_of_it_is_run(text):
    def attempt():
        with suppress(mb.InputError):
            if set((formula := Formula(text)).variables) <= set(TABLE):
                formula = formula.fitted(TABLE)
                assert np.isfinite(formula.design(TABLE, tuple(formula.uses))).all()

    attempt()  # Any imports run code.
    _executed.clear()
    attempt()
    assert not _executed
