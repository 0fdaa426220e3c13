"""The integers by which Python and the kernel name things."""

# The likelihoods that the kernel can integrate.
GAUSSIAN, BINARY, POISSON, GAMMA, NEGATIVE_BINOMIAL, GROUPED_TIME, MULTINOMIAL, COMPETING = range(8)

# Positions in the kernel's argument `sizes`.
N_BLOCKS, COUNTER, THREADS, LIKELIHOOD, N_PREDICTORS, N_NODES = range(6)  # All that an integral needs.
N_CURVES, N_BASIS, N_SCORES, N_COVARIATES, MOST_SLOTS, WANTS_BY_SCALE = range(6, 12)
WIDEST = 12  # The most scores on which any one curve loads.
SPANS = 13  # From here on, each curve's first score and its number of scores.

# Sums are taken over chunks of this many blocks, and then over the chunks, so that threads don't change them.
CHUNK = 64

# A large sample does not fit in the processor's caches, so each pass asks for half of the slot this far ahead.
AHEAD = 16
