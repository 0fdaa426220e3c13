"""The integers by which Python and the kernel name things."""

# The likelihoods that the kernel can integrate.
GAUSSIAN, BINARY, POISSON, GAMMA, NEGATIVE_BINOMIAL, GROUPED_TIME = range(6)

# Positions in the kernel's argument `sizes`.
N_BLOCKS, N_CURVES, N_BASIS, N_SCORES, N_COVARIATES, MOST_SLOTS, LIKELIHOOD, WANTS_BY_SCALE = range(8)
