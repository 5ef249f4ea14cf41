"""The averaged model against the resolved one on random set-ups, and whether it warns where it fails.

Seeds 0 to 104, and 1000 to 1069 with eight questions each, set the criterion's sizes. Those used here did not.
"""

import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.transport.random_setups import judged

jax.config.update("jax_enable_x64", True)
distances, warned = np.concatenate([judged(seed, 3) for seed in range(105, 210)], 1)
warned = warned > 0
print(f"{distances.size} profiles, of which {warned.sum()} are warned of")
print(
    f"unwarned: the largest distance is {distances[~warned].max():.3f}, the median {np.median(distances[~warned]):.3f}"
)
print(f"warned: {(distances[warned] > 0.05).sum()} are over 0.05, and the largest is {distances[warned].max():.3f}")
