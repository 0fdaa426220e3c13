"""Tables in, checked `Curves` out; the example data."""
