"""Histograms and maps of deflections."""
