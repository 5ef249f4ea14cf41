"""The solver that resolves every oscillation. docs/methods.md writes it out in the same symbols."""
