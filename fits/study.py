"""What the studies share. Importing it switches JAX to float64."""

import argparse
from pathlib import Path

import jax

import vrjax as vr
from vrjax.plots.common import save_figure
from vrjax.text.tables import text_table

jax.config.update("jax_enable_x64", True)

UA9_SOURCE = """The histograms were measured by the UA9 collaboration at the CERN SPS. They are in the GitHub repository
f-forcher/Old_Macros_Dechanneling (commit 1b101bb0, folders ForFrancesco/<crystal>_exp), which states no licence,
so vrjax does not ship them. data/README.md lists them."""


def ua9_folder(description):
    parser = argparse.ArgumentParser(description=description, epilog=UA9_SOURCE)
    parser.add_argument("folder", type=Path, help="holds the UA9 files, named as in STF45.root")
    folder = parser.parse_args().folder
    if not (folder / "STF45.root").is_file():
        parser.error(f"{folder} holds no STF45.root. {UA9_SOURCE}")
    print(UA9_SOURCE + "\n")
    return folder


def scales(potential, beam):
    """θ_c and R_c."""
    straight = vr.Crystal(potential, 1.0)
    return float(vr.critical_angle(straight, beam)), float(vr.critical_radius(straight, beam))


def show_table(header, rows):
    print(text_table(header, rows) + "\n", flush=True)


def save_beside(script, figure):
    save_figure(figure, Path(script).with_suffix(".png"))
