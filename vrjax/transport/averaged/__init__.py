"""The kinetic equation averaged over orbits. docs/averaged.md derives it in the same symbols."""
