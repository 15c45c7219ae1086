"""Forecast, dispatch, charge and compare electric fleets with PyTorch.

The public interface is listed in `__init__.pyi`. Each name is imported on first use, because
torch, Pyro and CVXPY take seconds to load.
"""

import lazy_loader

from torchfleet.support.compile_cache import provide_cache_folder as _provide_cache_folder

_provide_cache_folder()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
