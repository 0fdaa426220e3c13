"""The integers by which Python and the kernel name things."""

# The likelihoods that the kernel can integrate.
GAUSSIAN, BINARY, POISSON, GAMMA, NEGATIVE_BINOMIAL, GROUPED_TIME, MULTINOMIAL, COMPETING = range(8)

# What `entries.curves` can be asked for.
SCORES, PREDICTORS, PULLBACK, ONE_PASS = range(4)

# Which arrays of `memory.Visits` depend on parameters, so that the kernel must give derivatives in them. They add up.
BY_VALUE, BY_SCALE, BY_PRIOR = 1, 2, 4

# Sums are taken over chunks of this many blocks, and then over the chunks, so that threads don't change them.
CHUNK = 64

# A large sample does not fit in the processor's caches, so each pass asks for half of the slot this far ahead.
AHEAD = 16
