"""Plugin-based streaming MRI reconstruction.

The public names are listed in `__init__.pyi`. They load on first use, which keeps the command line quick to start.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
