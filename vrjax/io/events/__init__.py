"""Events, read and selected a chunk at a time."""
