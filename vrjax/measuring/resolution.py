"""The efficiency for the true incidence, which the telescope's error hides.

Against the true incidence it is taken as A (1 − θ²/w²)ᵖ within the channel. That form is blurred by the error and
fitted to the measured curve. Its mean over the acceptance, sharp over blurred, multiplies the measured efficiency.
"""

import numpy as np

from vrjax.measured.map import MeasuredMap
from vrjax.measuring.channeling import covered, efficiency_curve
from vrjax.measuring.figures import Choices

POWERS = (0.5, 0.75, 1.0)  # from a parabolic well's to that of the sharp well of a negative charge


def unblurring(data: MeasuredMap, choices: Choices, error: float) -> tuple[float, float] | None:
    """The factor, and its rms over the `POWERS`. None if the error is wider than the channel."""
    from scipy.optimize import least_squares

    if choices.peak is None or error > choices.theta_c:
        return None
    shares, entries = efficiency_curve(data, choices.peak)
    rows = (np.abs(data.incidences) < choices.theta_c + 2 * error) & (entries > 0)
    shares, entries, x = shares[rows], entries[rows], data.incidences[rows] / choices.theta_c
    accepted = covered(data.incidence_edges, -choices.acceptance, choices.acceptance)[rows] * entries
    true = np.linspace(-3, 3, 601)
    kernel = np.exp(-(((x[:, None] - true[None]) / max(error / choices.theta_c, 0.01)) ** 2) / 2)
    kernel /= kernel.sum(1, keepdims=True) + 1e-300
    factors = []
    for power in POWERS:

        def sharp(angles: np.ndarray, width: float, power: float = power) -> np.ndarray:
            return np.maximum(1 - (angles / width) ** 2, 0) ** power

        def residuals(values: np.ndarray, sharp=sharp) -> np.ndarray:  # type: ignore[no-untyped-def]
            return np.sqrt(entries) * (values[0] * kernel @ sharp(true, values[1]) + values[2] - shares)

        width = least_squares(residuals, [0.5, 0.9, 0.0], bounds=([0, 0.3, -0.01], [2, 1.3, 0.5]), diff_step=1e-2).x[1]
        factors.append(accepted @ sharp(x, width) / (accepted @ kernel @ sharp(true, width)))
    return float(np.mean(factors)), float(np.std(factors))
