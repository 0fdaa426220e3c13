"""The joint Bayesian model of curves and outcome."""
