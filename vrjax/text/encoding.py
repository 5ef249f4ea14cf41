"""Text that a terminal can show, whatever its encoding."""

import unicodedata
from typing import Any

_SPELLED_OUT = {
    **{"χ": "chi", "θ": "theta", "σ": "sigma", "ν": "nu", "π": "pi", "µ": "u", "μ": "u", "Å": "angstrom", "±": "+-"},
    **{"−": "-", "–": "-", "─": "-", "×": "x", "·": "*", "∞": "inf", "⁻": "-", "≥": ">=", "≤": "<=", "√": "sqrt"},
}


def readable(text: str, stream: Any) -> str:
    """Spell out what the stream cannot encode: χ² becomes chi2, and µrad becomes urad."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        spelled = unicodedata.normalize("NFKC", text.translate(str.maketrans(_SPELLED_OUT)))
        return spelled.encode(encoding, "replace").decode(encoding)
    return text
