"""Levels that look like two spellings of one."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from misfit_bayes.display import counted

_STAGE = re.compile("[iv]+[abc]?$")
_RARE = 0.2  # Of the rows of the level that it resembles.


def _bare(level: str) -> str:
    """Without case, accents, spaces and idle punctuation. Signs and decimal points, as in A+ and 1.5, stay."""
    idle = r"""^[*'"]+|[.,;:!*'"]+$|(?<=[a-z])[._-]+(?=[a-z])|[\u0300-\u036f]"""
    return re.sub(idle, "", "".join(unicodedata.normalize("NFKD", level).casefold().split()))


def _mistyped(rare: str, common: str) -> bool:
    """Whether one word is another with a letter dropped or added, or two swapped.

    Stages III and IIA are no slips for II, and a first letter makes another word, as in atypical.
    """
    if not (rare.isalpha() and common.isalpha() and len(common) > 3) or _STAGE.sub("", rare) == _STAGE.sub("", common):
        return False
    short, long = sorted([rare, common], key=len)
    slips = ((long[:i] + long[i + 1 :], long[:i] + long[i : i + 2][::-1] + long[i + 2 :]) for i in range(1, len(long)))
    return any(short in pair for pair in slips)


def near_twins(column: str, text: pd.Series, wanted: Sequence[str]) -> list[str]:
    """Warnings about levels that resemble a wanted one."""
    counts = {str(level): count for level, count in text.value_counts().items()}
    bare, folded, found = {level: _bare(level) for level in counts}, set(map(str.casefold, wanted)), []
    for common in [level for level in counts if level.casefold() in folded]:
        own = bare.pop(common)
        found += [
            f"{column!r} holds {level!r} in {counted(counts[level], 'row')}, beside {common!r}. They count as "
            "different; if they are one, write them alike."
            for level, other in bare.items()
            if other == own or (counts[level] <= _RARE * counts[common] and _mistyped(other, own))
        ]
    return found
