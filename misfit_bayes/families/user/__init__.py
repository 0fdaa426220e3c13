"""A user's own likelihood. Only `rough` may be imported without PyMC."""
