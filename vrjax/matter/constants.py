"""Physical constants, in eV and metres."""

from vrjax.units import MeV, angstrom, eV

CHARGE_SQUARED = 14.3996454784 * eV * angstrom  # e² = αħc
BOHR_RADIUS = 0.529177210903 * angstrom
FINE_STRUCTURE = 1 / 137.035999084
HBAR_C = CHARGE_SQUARED / FINE_STRUCTURE
ELECTRON_MASS = 0.51099895 * MeV

# Molière's screening function is Σ weight · exp(−rate · r/a_TF).
MOLIERE_WEIGHTS = (0.35, 0.55, 0.10)
MOLIERE_RATES = (0.3, 1.2, 6.0)
