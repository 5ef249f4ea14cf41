"""A bent crystal as an element of an Xsuite line. Import this before you load a saved line that holds one."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from vrjax.errors import InputError
from vrjax.xsuite.passage import ABSORBED

__all__ = ["ABSORBED", "BentCrystal", "install_from_database", "replace_everest_crystals"]

if TYPE_CHECKING or find_spec("xcoll"):
    from vrjax.xsuite.element import BentCrystal
    from vrjax.xsuite.install import install_from_database, replace_everest_crystals
else:

    class BentCrystal:
        def __init__(self, *_: Any, **__: Any) -> None:
            raise InputError("this needs xcoll, from vrjax's 'xsuite' extra. Install it with: pip install xsuite")

    install_from_database = replace_everest_crystals = BentCrystal
