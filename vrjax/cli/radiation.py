"""`vrjax radiation`."""

from typing import Annotated

import typer

import vrjax as vr
from vrjax.cli.command import command
from vrjax.cli.options import Text, count_option, option, span_of, value_of
from vrjax.cli.output import Output
from vrjax.cli.set_up import SetUpOptions


@command("curvature_shape")
def radiation(
    set_up: SetUpOptions,
    output: Output,
    incidence: Annotated[
        Text, option("Of the beam's axis. 0urad channels. The default, L/2R, reflects.", "ANGLE")
    ] = None,
    span: Annotated[Text, option("The photon energies, like 1MeV:100MeV.", "LOW:HIGH", "--range")] = None,
    bins: Annotated[int, count_option("Even in the logarithm. The default is 80.")] = 80,
    scattering: Annotated[bool, typer.Option(help="Collisions, with their dechanneling and bremsstrahlung.")] = True,
) -> None:
    """Compute the photon spectrum and the energy loss of e+ or e-, and save them in vrjax-radiation/."""
    set_up.stated._required("length")
    set_up.stated._required("particle")
    folder = output.folder("radiation", set_up.files)
    result = vr.predict_radiation(
        set_up.crystal(),
        set_up.beam(),
        value_of(incidence, "incidence"),
        span=span_of(span, "--range", "photon_low"),
        bins=bins,
        scattering=scattering,
    )
    result.setting |= set_up.notes()
    folder.save_columns("radiation", result.columns)
    folder.save_result(result)
    output.print(result)
