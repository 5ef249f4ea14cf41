"""A crystal's data sheet from a test beam's events, with no model."""
