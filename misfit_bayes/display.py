"""Short readable summaries, as text and as HTML."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd

type Block = str | pd.DataFrame


def format_number(value: float, digits: int = 3, zeros: bool = False, tiny: float = 1e-6) -> str:
    """With this many significant digits, or all those before the point. `zeros` keeps those that trail, as in 1.50.

    Only the `tiny` and the vast get an exponent.
    """
    rounded = float(f"{value:.{digits}g}")
    if not tiny <= abs(rounded) < 1e12:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(rounded)))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text and not zeros else text


def in_words(items: Iterable[str], last: str = "and") -> str:
    """As in "age, sex and arm"."""
    *most, final = items
    return f"{', '.join(most)} {last} {final}" if most else final


def counted(count: int | np.integer, one: str, many: str = "") -> str:
    """As in "1 visit" and "2 visits", or with `many`, "1 visit was" and "2 visits were"."""
    return f"{count:,} {one if count == 1 else many or f'{one}s'}"


class Summarised(ABC):
    """A result that prints itself. Dataclasses that inherit this need `repr=False`."""

    @abstractmethod
    def _summary(self) -> list[Block]:
        """A title, then paragraphs and tables. Table indexes are not shown."""

    def __repr__(self) -> str:
        return as_text(self._summary())

    def _repr_html_(self) -> str:
        title, *blocks = self._summary()
        # The classes stop notebook front ends from typesetting dollar signs in users' labels.
        body = "".join(map(as_html, blocks))
        return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(str(title))}</b></p>{body}</div>'


def as_text(blocks: list[Block]) -> str:
    return "\n".join(
        block
        if isinstance(block, str)
        else f"\n{block.rename_axis(columns=None).to_string(index=False, float_format=format_number)}\n"
        for block in blocks
    ).rstrip()


def as_html(item: Block | Summarised) -> str:
    """With all text escaped."""
    if isinstance(item, Summarised):
        return item._repr_html_()
    if isinstance(item, str):
        return f"<p>{escape(item)}</p>"
    table = item.rename_axis(columns=None).to_html(index=False, float_format=format_number, border=0)
    caption = f"<caption>{escape(str(item.columns.name))}</caption>" if item.columns.name else ""
    return table.replace("<thead>", f"{caption}<thead>", 1)  # As a header, a caution would take a column of its own.
