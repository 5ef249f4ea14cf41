"""Quantities, tables and progress as text."""
