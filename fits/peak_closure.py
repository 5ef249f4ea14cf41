"""The default fit of 60 seeded synthetic tables of tracked peaks, against their truth. It takes about an hour."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.fitting.tracked_tables import NAMES, closure, tracked_table

jax.config.update("jax_enable_x64", True)
pulls = []
with tempfile.TemporaryDirectory() as folder:
    for seed in range(60):
        text, truth = tracked_table(seed)
        (path := Path(folder, f"{seed}.csv")).write_text(text)
        fit, found = closure(path, truth)
        outlines = [fit.contour(*NAMES, level) for level in (0.68, 0.95)]
        toys = fit.toys(200).converged.mean()
        pulls.append(found)
        print(seed, f"pulls {found.round(2)}, χ² {fit.chi2:.1f}/{fit.ndof}, {toys:.1%} of toys converge", *fit.flags)
for name, each in zip(NAMES, np.abs(pulls).T, strict=True):
    print(f"{name}: the 68% interval covers in {np.mean(each <= 1):.0%}, and the largest pull is {each.max():.1f}")
