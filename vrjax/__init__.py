"""vrjax: a differentiable model of volume reflection in bent crystals."""

import lazy_loader as _lazy_loader

# __init__.pyi lists the names. They load on first use, so that `vrjax --help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
