"""The kinetic solver, the detector and maps. docs/methods.md writes the method out in the same symbols."""
