"""Data sheets of seeded synthetic runs that mix every fault, against the tracker's truth."""

import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.measuring.closure import closure

jax.config.update("jax_enable_x64", True)
runs = [closure(seed) for seed in range(700, 772)]
print(f"{sum(bool(each.sheet.flags) for each in runs)} of {len(runs)} runs are flagged")
for name in dict.fromkeys(name for each in runs for name in each.pulls):
    pulls = np.array([each.pulls[name] for each in runs if name in each.pulls and not each.sheet.flags])
    print(f"{name}: {pulls.size} pulls, rms {np.sqrt(np.mean(pulls**2)):.2f}, largest {np.abs(pulls).max():.1f}")
