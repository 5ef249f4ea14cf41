"""The paper's criteria as a table."""

from vrjax.text.quantities import show
from vrjax.text.tables import text_table

_DESCRIPTIONS = {
    "steering_quality": ("steering quality q", "number", "above 3 for a neat deflection"),
    "least_radius": ("least radius", "radius", "the whole beam goes to one side"),
    "neat_radius": ("radius for q = 3", "radius", ""),
    "least_length": ("least length 2Rθ_c", "length", ""),
    "thickness_ratio": ("L over that", "number", "well above 1"),
    "scattering_to_critical": ("scattering over θ_c", "number", "below 1"),
    "scattering_to_width": ("scattering over half the width", "number", "well below 1 to see the shape"),
}


def criteria_table(values: dict[str, float | None]) -> str:
    rows = [
        [label, show(shown_as, value), advice]
        for name, (label, shown_as, advice) in _DESCRIPTIONS.items()
        if (value := values[name]) is not None
    ]
    return text_table(["the paper's criteria", "value", "wanted"], rows)
