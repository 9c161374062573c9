"""With too few tests and vaccine doses, who should get them, and on which day?

The names listed in `__init__.pyi` are the whole public interface. Each is imported on first use,
so importing the package loads no numerical, plotting or file library.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
