"""Reports are passed around, so they name no subject.

Notes name subjects so that the analyst can look them up. Saved fits keep their notes as text, so the labels are found
by the words that lead up to them.
"""

import re
from dataclasses import dataclass

from misfit_bayes.display import Block, Summarised, as_html

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_LABELS = re.compile(rf"(\b[Ss]ubjects?:?|\bbut for|\bnothing in .*?:) {_QUOTED}(?:, {_QUOTED})*(?: and [\d,]+ more)?")


def _without_labels(block: Block) -> Block:
    return _LABELS.sub(r"\1 [withheld]", block) if isinstance(block, str) else block


@dataclass(frozen=True, repr=False)
class _Anonymous(Summarised):
    result: Summarised

    def _summary(self) -> list[Block]:
        return [_without_labels(block) for block in self.result._summary()]


def anonymous_html(item: Block | Summarised) -> str:
    return as_html(_Anonymous(item) if isinstance(item, Summarised) else _without_labels(item))
