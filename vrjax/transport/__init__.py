"""The kinetic equation, resolved or averaged over orbits, and what both share: the detector, maps and profiles."""
