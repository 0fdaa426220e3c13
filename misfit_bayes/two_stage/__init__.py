"""The two-stage MISFIT estimator of Petrovich, Reimherr and Daymont."""
