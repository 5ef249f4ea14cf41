"""Units as plain numbers. The base units are the metre, the radian and the eV.

>>> round(6 * GeV / cm)
600000000000
"""

m = 1.0
km = 1e3
cm = 1e-2
mm = 1e-3
um = 1e-6
nm = 1e-9
angstrom = 1e-10
pm = 1e-12
fm = 1e-15

rad = 1.0
mrad = 1e-3
urad = 1e-6
nrad = 1e-9

eV = 1.0
keV = 1e3
MeV = 1e6
GeV = 1e9
TeV = 1e12
