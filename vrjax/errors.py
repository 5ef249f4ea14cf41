"""The package's error and warnings."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A value, option or file that cannot be used. The message names the cause."""


class ModelWarning(UserWarning):
    """The model is used outside the range where it applies."""


class DataWarning(UserWarning):
    """A file was read under an assumption that its owner should know of."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, from vrjax's '{extra}' extra. Install it with: pip install {module}"
        ) from error
