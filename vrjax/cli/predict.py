"""`vrjax predict`."""

from typing import Annotated

import vrjax as vr
from vrjax.cli.command import command
from vrjax.cli.options import (
    Method,
    Refinement,
    Scattering,
    Text,
    count_option,
    option,
    span_of,
    value_of,
    warn_of_unused,
)
from vrjax.cli.output import Output
from vrjax.cli.set_up import SetUpOptions


@command("no_save")
def predict(
    set_up: SetUpOptions,
    output: Output,
    beyond: Annotated[Text, option("Also give the efficiency beyond this deflection, like 5urad.", "ANGLE")] = None,
    incidence: Annotated[Text, option("Of the beam's axis. The default is L/2R.", "ANGLE")] = None,
    smearing: Annotated[
        Text,
        option("A detector's rms. Without scattering, the profile's, by default Highland's angle.", "ANGLE"),
    ] = None,
    span: Annotated[Text, option("Of the saved profile, like -30urad:10urad.", "LOW:HIGH", "--range")] = None,
    bins: Annotated[int, count_option("Of the saved profile. The default is 300.")] = 300,
    scattering: Scattering = None,
    method: Method = None,
    refinement: Refinement = 1.0,
) -> None:
    """Predict the mean angle, the spread and the paper's criteria. --out also saves the profile.

    With a length, also the highest peak of the exit angle, and the shares of the beam that are reflected,
    channeled, dechanneled, captured, only scattered and absorbed. The report gives the cuts that part them.
    """
    angles = {
        "beyond": value_of(beyond, "beyond"),
        "smearing": value_of(smearing, "smearing"),
        "span": span_of(span, "--range"),
    }
    if scattering or method:
        set_up.stated._required("length")
    folder = output.folder("predict", set_up.files, always=False)
    question = set_up.crystal(), set_up.beam(), value_of(incidence, "incidence")
    result = vr.predict(*question, scattering, method, **angles, bins=bins, refinement=refinement, progress=True)
    if not output.out:
        unused = {"smearing": None if result.scattering else smearing, "range": span, "bins": bins != 300}
        warn_of_unused("without --out, which saves the profile", **unused)
    result.setting |= set_up.notes()
    folder.save_columns("profile", result.columns)
    folder.save_result(result, "profile")
    output.print(result)
