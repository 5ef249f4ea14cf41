"""What the models say of one crystal and one beam, as results that print, draw and save themselves."""
