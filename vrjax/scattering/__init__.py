"""Collision rates, amorphous scattering, capture and the quick efficiency."""
