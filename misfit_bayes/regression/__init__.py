"""Each family's complete-data regression, for pooling, the two-stage estimator and the test of association."""
