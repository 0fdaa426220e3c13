"""How the answer moves when the imputation model changes."""

from misfit_bayes.sensitivity.delta import DeltaShift
from misfit_bayes.sensitivity.refits import CompleteCases, NoiseRange, Refit, VisitFrequency
from misfit_bayes.sensitivity.reweighting import OutcomeBlind, PowerScale

__all__ = ["CompleteCases", "DeltaShift", "NoiseRange", "OutcomeBlind", "PowerScale", "Refit", "VisitFrequency"]
