"""Joint against two-stage; the association test; cross-validation."""
