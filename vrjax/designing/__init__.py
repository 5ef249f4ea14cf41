"""Efficiency, and choosing a crystal by gradient."""
