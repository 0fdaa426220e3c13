"""The joint model on the standardised scale, and the way back to the user's units."""
