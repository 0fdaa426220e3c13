"""Data-generating designs and the study runner."""

from misfit_bayes.simulation.designs import TIME, Simulated, cohort, glm, linear, logistic, matern
from misfit_bayes.simulation.runner import run_study
from misfit_bayes.simulation.study import Study

__all__ = ["TIME", "Simulated", "Study", "cohort", "glm", "linear", "logistic", "matern", "run_study"]
