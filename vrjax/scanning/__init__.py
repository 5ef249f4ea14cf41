"""Observables over grids of parameters."""
