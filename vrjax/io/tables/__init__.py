"""Anything that holds rows and columns, as a `Table` of text cells or as columns of numbers."""
