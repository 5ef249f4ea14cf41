"""Tabulated potentials."""
