"""Joint against two-stage, on the same data and by cross-validation."""
