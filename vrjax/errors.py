"""The package's error and warnings."""

import importlib
import warnings
from types import ModuleType


class InputError(ValueError):
    """A value, option or file that cannot be used. The message names the cause.

    >>> import vrjax as vr
    >>> try:
    ...     vr.Beam(-1.0)
    ... except InputError as error:
    ...     print("momentum" in str(error))
    True
    """


class ModelWarning(UserWarning):
    """The model is used outside the range where it applies.

    >>> import warnings
    >>> warnings.simplefilter("error", ModelWarning)  # stop there instead
    """


class DataWarning(UserWarning):
    """An input was taken under an assumption, was partly unused, or looks as if it lacks its unit.

    >>> import warnings
    >>> warnings.simplefilter("error", DataWarning)  # stop there instead
    """


def warn_of_data(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def import_extra(module: str, extra: str, package: str = "") -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, from vrjax's '{extra}' extra. Install it with: pip install {package or module}"
        ) from error
