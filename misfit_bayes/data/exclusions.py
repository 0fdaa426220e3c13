"""What reading left out. Saved fits keep only the notes, so they are the record, in every wording they have had."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from misfit_bayes.display import counted

_NOTE = re.compile(r"([\d,]+) (subject|visit)s? (?:was|were) left out: (.*)\.", re.DOTALL)
_OTHER_CURVES = re.compile(r"(?:Left out: )?([\d,]+) rows? of other curves")
_PROSE = {
    r"(their )?follow-up ended by the landmark.*": "had the event or left follow-up at or before the landmark",
    r"the first visit came after the landmark.*": "had no visit until after the landmark",
    r"no visit by the landmark.*": "had no visit by the landmark",
    r"there was no visit at which to enter": "had no visit",
    r"entry came after the domain.*": "entered the study after the period analysed",
    r"entry came after the landmark.*": "entered the study after the landmark",
    r"follow-up ended by entry.*": "had no time at risk",
    r"after the end of follow-up": "came after the event or the end of follow-up",
    r"the subject was left out": "belonged to subjects who were left out",
    r"after the landmark.*": "came after the landmark",
    r"outside the domain": "lay outside the period analysed",
    r"a copy of another": "duplicated another record",
    r"averaged with a neighbour.*": "went into the average of a burst of close visits",
    r"(.*) is blank": r"had no recorded \1",
}


class Exclusion(NamedTuple):
    """`unit` is "subject" or "visit". `reason` can follow "who" or "that", for one or for many."""

    number: int
    unit: str
    reason: str


def left_out(count: int, unit: str, why: str) -> str:
    """The note on an exclusion. Each `why` needs its prose above."""
    return f"{counted(count, f'{unit} was', f'{unit}s were')} left out: {why}."


def _prose(why: str) -> str:
    for pattern, prose in _PROSE.items():
        if match := re.fullmatch(pattern, why):
            return re.sub(r"""(?<!\S)['"]|['"](?!\S)""", "", match.expand(prose))
    return why


def exclusions_in(notes: Iterable[str]) -> list[Exclusion]:
    found = []
    for note in notes:
        if match := _NOTE.fullmatch(note):
            found.append(Exclusion(int(match[1].replace(",", "")), match[2], _prose(match[3])))
        elif match := _OTHER_CURVES.match(note):
            found.append(Exclusion(int(match[1].replace(",", "")), "visit", "measured other quantities"))
    return [each for each in found if each.number]
