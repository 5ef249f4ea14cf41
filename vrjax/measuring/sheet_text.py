"""A data sheet as a report, and as tables to publish."""

import textwrap
from typing import TYPE_CHECKING, Any

from vrjax.io.publish import Column, Table, table_of_values
from vrjax.text.quantities import field_unit, printable, show
from vrjax.text.setting import describe_selection, describe_setting
from vrjax.text.tables import text_table

if TYPE_CHECKING:
    from vrjax.measuring.result import DataSheet

# Each with the quantity whose unit it has.
QUANTITIES = {
    "efficiency": "efficiency",
    "efficiency_within_critical_angle": "efficiency",
    "corrected_efficiency": "efficiency",
    "bend": "deflection",
    "dechanneling_length": "length",
    "reflection_angle": "deflection",
    "reflection_width": "deflection",
    "reflection_efficiency": "efficiency",
    "capture_share": "efficiency",
    "torsion": "torsion",
    "anticlastic": "torsion",
    "incoming_error": "incidence",
    "resolution": "incidence",
    "alignment": "incidence",
    "goniometer_zero": "incidence",
}
_WINDOWS = {
    "acceptance": "incidences for the efficiency",
    "channeled_peak": "deflections of the channeled peak, ± 2σ",
    "dechanneling": "deflections for the dechanneling length",
    "reflection": "incidences for the reflection",
    "amorphous": "incidences for the amorphous peak",
}
_MISSING = {"perfect": "figures for a perfect crystal"}
# The columns of each curve, with the quantities whose units they have. An error follows its value.
_CURVES = {
    "efficiency": [("incidence", "incidence"), ("share within 3 sigma of the channeled peak", "")],
    "aligned_profile": [("deflection", "deflection"), ("entries", "")],
    "reflected_profile": [("deflection", "deflection"), ("entries", "")],
    "torsion": [("position along the strip", "length"), ("best incidence", "incidence")],
    "anticlastic": [("position across the strip", "length"), ("best incidence", "incidence")],
    "rms_x": [("x", "length"), ("rms deflection", "deflection")],
    "rms_y": [("y", "length"), ("rms deflection", "deflection")],
}


def _rounded(like: str, value: float | None, digits: int) -> str:
    return "" if value is None else show(like, float(f"{value:.{digits}g}"))


def _title(sheet: "DataSheet", name: str) -> str:
    titles = {
        "efficiency": f"efficiency within ±{_rounded('incidence', sheet.acceptance, 3)}",
        "efficiency_within_critical_angle": f"the same within ±{_rounded('incidence', sheet.critical_angle, 3)} (θ_c)",
        "corrected_efficiency": "the first, for the true incidence",
        "capture_share": "captured share",
        "anticlastic": "anticlastic bend",
        "incoming_error": "incoming track's error of reading",
        "resolution": "telescope's error of a deflection",
        "alignment": "aligned at the incidence",
        "goniometer_zero": "goniometer's zero",
    }
    return titles.get(name, name.replace("_", " "))


def _shown(sheet: "DataSheet") -> list[str]:
    names = [name for name in QUANTITIES if getattr(sheet, name) is not None]
    return [name for name in names if name != "alignment" or sheet.goniometer_zero is None]


def _range(ends: Any, errors: Any) -> str:
    pairs = zip(ends, errors or (None, None), strict=True)
    texts = (f"{end * 1e3:.3f}" + (f" ± {max(error * 1e3, 0.001):.3f}" if error else "") for end, error in pairs)
    return " to ".join(texts) + " mm"


def _cuts(sheet: "DataSheet") -> list[list[str]]:
    rows = [
        [
            f"{axis} range",
            _range(ends, getattr(sheet, f"{axis}_range_error")) + " [given]" * (f"{axis}_range" in sheet.given),
        ]
        for axis in "xy"
        if (ends := getattr(sheet, f"{axis}_range"))
    ]
    for name, ends in sheet.windows.items():
        spans = ends if name == "amorphous" else [ends]
        rows.append(
            [_WINDOWS[name], " and ".join(f"{low * 1e6:.4g} to {high * 1e6:.4g}" for low, high in spans) + " µrad"]
        )
    if sheet.goniometer_sign:
        rows.append(
            ["goniometer's sign", f"{sheet.goniometer_sign:+d}" + " [given]" * ("goniometer_sign" in sheet.given)]
        )
    return rows + [
        [f"left out, {reason}", f"{count:,}"] for reason, count in sheet.selection.get("left_out", {}).items()
    ]


def describe(sheet: "DataSheet") -> str:
    rows = []
    for name in _shown(sheet):
        like = QUANTITIES[name]
        value = show(like, getattr(sheet, name), getattr(sheet, f"{name}_error")) + " [given]" * (name in sheet.given)
        systematic = sheet.systematics.get(name)
        spread = "" if systematic is None else f"± {systematic / field_unit(like)[1]:.2g}"
        rows.append(
            [_title(sheet, name), value, spread, _rounded(like, sheet.perfect.get(name), 3)][: 3 + bool(sheet.perfect)]
        )
    header = ["quantity", "value ± statistical error", "systematic", "perfect crystal"][: 3 + bool(sheet.perfect)]
    entries = "without errors" if sheet.entries is None else f"from {sheet.entries:,.0f} entries"
    notes = [f"Warning: {message}." for message in sheet.flags.values()]
    notes += [f"No {_MISSING.get(name, name.replace('_', ' '))}: {reason}." for name, reason in sheet.missing.items()]
    notes += [f"Note: {note}." for note in sheet.notes]
    return "\n\n".join(
        [
            f"Data sheet of {printable(sheet.source)}, {entries}\n"
            + describe_setting(sheet.setting | {"selection": describe_selection(sheet.selection)}),
            text_table(header, rows),
            text_table(["cut or window", "value"], _cuts(sheet)),
            "\n".join(textwrap.fill(printable(note), 100, subsequent_indent="  ") for note in notes),
        ]
    ).rstrip()


def tables_of(sheet: "DataSheet") -> list[Table]:
    about = f"{sheet.source}: {describe_setting(sheet.setting | {'selection': describe_selection(sheet.selection)})}"
    about += "".join(f". Warning: {message}" for message in sheet.flags.values())
    rows = {
        name.replace("_", " "): (
            QUANTITIES[name],
            {
                "value": getattr(sheet, name),
                "stat": getattr(sheet, f"{name}_error"),
                "syst": sheet.systematics.get(name),
            }
            | ({"perfect crystal": sheet.perfect.get(name)} if sheet.perfect else {}),
        )
        for name in _shown(sheet)
    }
    tables = [table_of_values("data_sheet", f"Data sheet of {about}", rows)]
    for name, (across, up) in _CURVES.items():
        if sheet.curves.get(name):
            x, y, *errors = zip(*sheet.curves[name], strict=True)
            columns = [Column(across[0], x, across[1]), Column(up[0], y, up[1], {"stat": errors[0]} if errors else {})]
            tables.append(Table(name, f"The {up[0]} against the {across[0]}, of {about}", columns))
    return tables
