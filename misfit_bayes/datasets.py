"""Example data: the Mayo Clinic trial on primary biliary cholangitis (PBC).

Both tables come from `pbcseq` in the R package survival 3.5-3 (LGPL), by Therneau and Grambsch.
"""

from dataclasses import replace
from importlib.resources import files

import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.reading import read_curves

_CREDIT = "Source: Mayo Clinic PBC trial, from the R package survival (Therneau and Grambsch)."
_LIMIT = "Patients censored before year 7 are left out, so the risks are not those of the whole trial."


def _table(name: str) -> pd.DataFrame:
    with (files("misfit_bayes.data") / "examples" / name).open() as stream:
        return pd.read_csv(stream)


def pbc() -> Curves:
    """Log bilirubin in years 0 to 3, and death by year 7, for 179 patients.

    These are the patients followed past year 3 whose status at year 7 is known. Leaving out those who
    were censored earlier can bias the result; a survival fit of `pbc_visits` keeps them.

    Examples
    --------
    >>> pbc().n_subjects
    179
    """
    data = read_curves(_table("pbc.csv"), domain=(0, 3))
    return replace(data, notes=(_CREDIT, _LIMIT, *data.notes))


def pbc_visits() -> pd.DataFrame:
    """All 1,945 visits of the 312 patients, with the columns of `survival::pbcseq`.

    `day` and `futime` are days from entry; `status` is 0 if censored, 1 for a transplant and 2 for death.

    Examples
    --------
    >>> pbc_visits().shape
    (1945, 19)
    """
    return _table("pbcseq.csv")
