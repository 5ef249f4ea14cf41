"""Collision rates, and scattering in amorphous matter."""
