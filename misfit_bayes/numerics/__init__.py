"""Plain NumPy and SciPy numerics, which know nothing of subjects' labels or of PyMC."""
