"""A design as a report."""

import textwrap
from typing import TYPE_CHECKING

from vrjax.text.criteria import criteria_table
from vrjax.text.quantities import field_unit, show, show_energy
from vrjax.text.setting import describe_setting, describe_window
from vrjax.text.tables import text_table

if TYPE_CHECKING:
    from vrjax.designing.result import DesignResult

_LOSS_NAMES = {
    "profile": "the reflected profile short of the cut",
    "scattering": "multiple scattering",
    "acceptance": "angular acceptance",
    "capture": "volume capture",
    "nuclear": "nuclear collisions",
}
_OF_CHANNELING = {"capture": "dechanneling", "acceptance": "never channeled"}
_ROW_NAMES = {"blur": "blur (torsion × rms height)"}


def _tolerance(name: str, down: float | None, up: float | None) -> str:
    unit, size = field_unit(name)
    ends = (
        sign + ("∞" if end is None else f"{abs(end) / size:.3g}") for sign, end in zip("-+", (down, up), strict=True)
    )
    return f"{' '.join(ends)} {unit}"


def _parameters(result: "DesignResult", worse: str) -> str:
    values = [*result.path[-1], result.beam["divergence"], result._blur]
    rows = [
        [
            _ROW_NAMES.get(name, name),
            show(name, value),
            _tolerance(name, *result.tolerances[name]),
            result.active_bounds.get(name, ""),
        ]
        for name, value in zip(result.tolerances, values, strict=False)
    ]
    rows.insert(
        2, ["bend, L/R", show("deflection", result.length / result.radius), "", result.active_bounds.get("bend", "")]
    )
    return text_table(["parameter", "optimum", f"change that {worse}", "at bound"], rows)


def _state(result: "DesignResult") -> str:
    return f"{'converged' if result.converged else 'NOT CONVERGED'} in {result.evaluations} evaluations"


def _paragraphs(result: "DesignResult", notes: list[str]) -> str:
    if (share := result.options.get("radiated_share")) is not None:
        notes = [
            *notes,
            f"A particle radiates {share:.3%} of its energy, or {show_energy(share * result.beam['momentum'])}.",
        ]
    return "\n".join(textwrap.fill(note, 100) for note in notes)


def _aim(result: "DesignResult") -> str:
    options = result.options
    aim = (
        describe_window(result.window, "to angles")
        if "between" in options
        else f"beyond {show('beyond', options['beyond'])}"
    )
    averaged = [
        f"{name.replace('_', ' ')} {show('blur', options[name])}"
        for name in ("alignment_error", "blur")
        if options.get(name)
    ]
    averaged += [f"momentum spread {options['momentum_spread']:.1%}"] if "momentum_spread" in options else []
    return ", ".join([aim, *averaged])


def _model_notes(result: "DesignResult") -> list[str]:
    options, notes = result.options, []
    if (solver := options.get("solver")) and solver["model"] == "resolved":
        notes.append(f"It is by the resolved solver, {100 * solver['correction']:+.2f} points from the averaged model.")
    elif solver:
        reason = ", since a resolved solve would take over a minute" * (options.get("method") != "averaged")
        notes.append(f"It is by the averaged model{reason}.")
    if (atomic := options.get("atomic")) and atomic["efficiency"] is not None:
        notes.append(
            f"That is in a parabola. In the atomic potential of {result.potential['material']} ({atomic['plane']}) "
            f"the same design gives {atomic['efficiency']:.2%}. The default model designs for that."
        )
    return notes


def _notes(result: "DesignResult") -> list[str]:
    options = result.options
    counted = (
        "It counts the exit angle from the beam's axis, as a septum does."
        if options.get("from_axis")
        else "It counts each particle's own kick. For a septum, --from-axis counts the angle from the beam's axis."
    )
    notes = [counted, "It is for one pass. In a ring the rest of the beam returns, and --ring finds the least loss."]
    notes += _model_notes(result)
    if (absorbed := options.get("solver", {}).get("absorbed", 0)) > 5e-5:
        notes.append(
            f"Nuclear collisions take {absorbed:.2%} of the whole beam. Of those, the table counts only the "
            f"{100 * result.losses['nuclear']:.2f} points that would otherwise have been deflected as asked."
        )
    if result.curvature_shape:
        notes.append(
            f"Curvature over its mean, from the entrance: {' '.join(f'{each:.2f}' for each in result.curvature_shape)}"
        )
    if result.strain is not None:
        notes.append(
            f"The largest strain is {result.strain:.3g}, for a thickness of {show('thickness', options['thickness'])}."
        )
    return notes


def _for_one_pass(result: "DesignResult") -> list[str]:
    count, beam = len(result.incidences), result.beam
    title = (
        f"{'One crystal' if count == 1 else f'{count} crystals'} to deflect {show('momentum', beam['momentum'])} "
        f"{beam['particle']} of divergence {show('divergence', beam['divergence'])} "
        f"{_aim(result)}\n{describe_setting(result.setting)}"
    )
    if result.reachable:
        rows = [
            [name, f"{value:.1%}" if name == "efficiency" else show(name, value)]
            for name, value in result.reachable.items()
        ]
        return [title, text_table(["within reach", "value"], rows)]
    is_channeling = result.window[0] > 0
    names = _LOSS_NAMES | (_OF_CHANNELING if is_channeling else {})
    losses = [
        [names[name], f"{round(100 * share, 2) + 0:.2f}"] for name, share in result.losses.items() if abs(share) >= 5e-5
    ]
    error = "" if result.efficiency_error is None else f" ± {result.efficiency_error:.2%} from the fit"
    return [
        title,
        _parameters(result, "costs one point"),
        f"Efficiency {result.efficiency:.2%}{error}, {_state(result)}\n{_paragraphs(result, _notes(result))}",
        text_table(["loss", "points"], losses),
        *([] if is_channeling else [criteria_table(result.criteria)]),  # they are the paper's, for reflection
    ]


def _for_a_ring(result: "DesignResult") -> list[str]:
    found = result.ring or {}
    ring = found["ring"]
    optics = (
        f"β = {ring['beta']:.4g} m, α = {ring['alpha']:.3g}, emittance {ring['emittance'] * 1e9:.4g} nm, "
        f"gaps of {ring['gap']:g} σ and {ring['absorber_gap']:g} σ, {'two jaws' if ring['two_sided'] else 'one jaw'} "
        f"at {ring['phase_advance']:.4g} turns, tune {ring['tune']:.6g}"
    )
    rows = [
        ["lost in the crystal", f"{found['loss']:.4%}"],
        [
            "the same out of alignment",
            "no end" if found["amorphous_loss"] is None else f"{found['amorphous_loss']:.2%}",
        ],
        ["passes through it", f"{found['passes']:.3g}"],
        ["mean depth on the absorber", show("mean_impact", float(f"{found['mean_impact']:.3g}"))],
    ]
    notes = [f"It is by the {found['model']} model, and the search {_state(result)}."]
    notes += [f"The averaged model gives {found['averaged_loss']:.4%}, and the tolerances."] * (
        found["model"] == "resolved"
    )
    if result.active_bounds.get("length") == "lower":
        notes.append(
            "A shorter crystal may lose less. Unless --bound says otherwise, the search stops at three oscillations."
        )
    title = f"One crystal of least loss over many turns\n{describe_setting(result.setting)}\n{optics}"
    return [
        title,
        _parameters(result, "adds a tenth to the loss"),
        text_table(["of the halo", ""], rows),
        _paragraphs(result, notes),
    ]


def _for_photons(result: "DesignResult") -> list[str]:
    found = result.photons or {}
    band = " to ".join(map(show_energy, found["band"]))
    notes = [
        f"Each particle gives {found['photons']:.4g} photons in the band. The search {_state(result)}.",
        "It keeps the radiated energy below a tenth of the particle's, since the model holds that constant.",
    ]
    title = f"One crystal for the most photons from {band}\n{describe_setting(result.setting)}"
    return [title, _parameters(result, "costs a tenth of them"), _paragraphs(result, notes)]


def describe(result: "DesignResult") -> str:
    parts = (_for_a_ring if result.ring else _for_photons if result.photons else _for_one_pass)(result)
    return "\n\n".join(parts + [textwrap.fill(f"Warning: {message}", 100) for message in result.flags.values()])
