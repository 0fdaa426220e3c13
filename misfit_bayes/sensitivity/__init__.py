"""How the answer moves when the imputation model changes."""

from misfit_bayes.sensitivity.delta import DeltaShift
from misfit_bayes.sensitivity.refits import CompleteCases, Refit, VisitFrequency
from misfit_bayes.sensitivity.reweighting import OutcomeBlind, PowerScale

__all__ = ["CompleteCases", "DeltaShift", "OutcomeBlind", "PowerScale", "Refit", "VisitFrequency"]
