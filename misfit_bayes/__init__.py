"""Regression of an outcome on sparse, irregular trajectories.

Names load on first use, so that importing the package is quick. `__init__.pyi` lists them, for editors too.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
