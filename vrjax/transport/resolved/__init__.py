"""The solver that resolves every oscillation. docs/resolved.md writes it out in the same symbols."""
