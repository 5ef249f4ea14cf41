"""Multiple scattering, capture and tracking."""
