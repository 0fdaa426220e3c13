"""The one PyMC model, and the arrays that it reads."""
