"""Costs, their minimisation, uncertainties and results."""
