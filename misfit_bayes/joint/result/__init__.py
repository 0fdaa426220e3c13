"""The fitted joint model, and its file."""
