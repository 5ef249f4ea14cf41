"""The radiation of electrons and positrons, summed over orbits. docs/radiation.md derives it in the same symbols."""
