"""The Monte Carlo."""
