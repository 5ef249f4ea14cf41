"""Pytrees, broadcasting, safe numerics, special functions, the minimiser and devices."""
