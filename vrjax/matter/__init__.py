"""Constants, materials and particles."""
