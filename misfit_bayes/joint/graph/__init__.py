"""The joint model in PyMC. Only `inputs` may be imported without it."""
