"""Which term goes with each family."""

from misfit_bayes.families.base import Family
from misfit_bayes.families.matched import Matched
from misfit_bayes.terms.base import Term
from misfit_bayes.terms.dispersed import CountTerm, PoissonTerm, ShapeTerm
from misfit_bayes.terms.function import FunctionTerm
from misfit_bayes.terms.gaussian import GaussianTerm, GroupedGaussianTerm
from misfit_bayes.terms.hazard import HazardTerm
from misfit_bayes.terms.history import HistoryTerm
from misfit_bayes.terms.levels import MultinomialTerm, OrdinalTerm
from misfit_bayes.terms.matched import MatchedTerm

_TERMS: dict[str, type[Term]] = {
    "gaussian": GaussianTerm,
    "poisson": PoissonTerm,
    "negative_binomial": CountTerm,
    "gamma": ShapeTerm,
    "categorical": MultinomialTerm,
    "ordinal": OrdinalTerm,
    "survival": HazardTerm,
    "function": FunctionTerm,
}


def term_of(family: Family, n_groups: int = 1, has_history: bool = False) -> Term:
    if has_history:
        return HistoryTerm(family)
    if isinstance(family, Matched):
        return MatchedTerm(family)
    if family.name == "gaussian" and n_groups > 1:
        return GroupedGaussianTerm(family)
    return _TERMS.get(family.name, Term)(family)
