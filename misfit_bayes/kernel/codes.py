"""The integers by which Python and the kernel name things."""

# The likelihoods that the kernel can integrate.
GAUSSIAN, BINARY, POISSON, GAMMA, NEGATIVE_BINOMIAL, GROUPED_TIME, MULTINOMIAL, COMPETING = range(8)

# What `entries.curves` can be asked for.
SCORES, PREDICTORS, PULLBACK, ONE_PASS = range(4)

# Positions in an entry's argument `sizes`.
N_BLOCKS, LIKELIHOOD, N_PREDICTORS, N_NODES = range(4)  # All that an integral needs.
TASK, N_CURVES, N_BASIS, N_SCORES, N_COVARIATES, MOST_SLOTS, WANTS_BY_SCALE = range(4, 11)
WIDEST = 11  # The most scores on which any one curve loads.
SPANS = 12  # From here on, each curve's first score and its number of scores; and then the blocks' edges.

# Sums are taken over chunks of this many blocks, and then over the chunks, so that threads don't change them.
CHUNK = 64

# A large sample does not fit in the processor's caches, so each pass asks for half of the slot this far ahead.
AHEAD = 16
