"""Tables with one measurement in each row."""
