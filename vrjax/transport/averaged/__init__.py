"""The kinetic equation averaged over orbits. docs/methods.md derives it in the same symbols."""
