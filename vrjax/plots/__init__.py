"""Figures. Each function returns a Matplotlib figure, and with `ax=` draws its main panel into your axes."""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
