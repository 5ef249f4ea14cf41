"""Independent calculations in NumPy and SciPy. Nothing here imports vrjax.

Parabolic results are in the units d/2, τ and θ_c, with k = R_c/R.
"""

import numpy as np
from scipy import integrate, optimize, special

SI_A, SI_B = np.array([2.1293, 2.5333, 0.8349, 0.3216]), np.array([57.7748, 16.4756, 2.8796, 0.3860])


def paper_angle(sign, k, impact, incidence):
    """Eq. (33) from the paper's own sums, Eqs. (34) and (45). k < 1, and impact in units of d/2."""
    first = incidence**2 + sign * (impact + sign * k) ** 2
    if sign > 0:
        n = np.arange(1, int((first - (1 - k) ** 2) / (4 * k)) + 1)
        terms = np.arcsin((1 + k) / np.sqrt(first - 4 * k * (n - 1))) + np.arcsin((1 - k) / np.sqrt(first - 4 * k * n))
        time = np.pi / 2 + terms.sum() - np.arcsin((impact + k) / np.sqrt(first))
    else:
        count = int(first / (4 * k)) + 1
        amplitudes = np.sqrt(first - 4 * k * np.arange(count))
        time = np.arccosh((1 + k) / np.sqrt(4 * k * count - first)) - np.arcsinh((impact - k) / amplitudes[0])
        time += np.arcsinh((1 - k) / amplitudes).sum() + np.arcsinh((1 + k) / amplitudes[1:]).sum()
    return 2 * (k * time - incidence)


def thick_angle(sign, k, nu, terms=60):
    """The paper's thick-crystal sums for k < 1, closed by the midpoint rule with its first correction."""
    nu = np.asarray(nu, float)
    function = np.arctan if sign > 0 else np.arcsinh
    total = np.pi / 2 if sign > 0 else np.arccosh((1 + k) / np.sqrt(4 * k * (1 - nu)))
    for a in np.array([1 + k, 1 - k]) / np.sqrt(4 * k):
        total = total + sum(function(a / np.sqrt(nu + n)) for n in range(terms))
        x = nu + terms - 0.5
        total += (function(a / np.sqrt(x + 0.5)) - function(a / np.sqrt(x - 0.5))) / 24
        if sign > 0:
            total -= (a * a + x) * np.arctan(a / np.sqrt(x)) + a * np.sqrt(x)
        else:
            total -= x * np.arcsinh(a / np.sqrt(x)) + a * np.sqrt(a * a + x)
    return 2 * k * total


def average_over_nu(function):
    def integrand(s):
        return function(special.expit(s)) * special.expit(s) * special.expit(-s)

    s = np.linspace(-30, 30, 401)
    return np.sum([integrand(each) for each in s], 0) * (s[1] - s[0])


def spread(sign, k):
    first, second = average_over_nu(lambda nu: thick_angle(sign, k, nu) ** np.array([1, 2]))
    return np.sqrt(second - first**2)


def smeared_profile(sign, k, edges, width):
    return np.diff(average_over_nu(lambda nu: special.ndtr((edges - thick_angle(sign, k, nu)) / width)))


def sharp_profile(sign, k, edges):
    """Bin probabilities by solving θ(ν) = edge on each side of the rainbow."""
    low, high = 1e-13, 1 - 1e-13
    turn = optimize.minimize_scalar(lambda nu: thick_angle(sign, k, nu), bounds=(low, high), options={"xatol": 1e-12}).x
    turn = high if sign > 0 else turn

    def crossing(edge, end):
        if thick_angle(sign, k, end) < edge:
            return end
        if thick_angle(sign, k, turn) > edge:
            return turn
        return optimize.brentq(lambda nu: thick_angle(sign, k, nu) - edge, end, turn, xtol=1e-14)

    return np.diff([crossing(edge, high) - crossing(edge, low) for edge in edges])


def solve_path(sign, k, impact, incidence, times):
    """x and x' in the laboratory, restarting the solver at every plane."""
    t, state, cell, rows = 0.0, [impact, 0.0], 0, []

    def offset(t, x):
        return x + incidence * t - k * t * t / 2 - 2 * cell

    def leaves_inwards(t, s):
        return offset(t, s[0]) - 1

    def leaves_outwards(t, s):
        return offset(t, s[0]) + 1

    leaves_inwards.terminal, leaves_inwards.direction = True, 1
    leaves_outwards.terminal, leaves_outwards.direction = True, -1
    while len(rows) < len(times):
        solution = integrate.solve_ivp(
            lambda t, s: [s[1], -sign * offset(t, s[0])],
            (t, times[-1]),
            state,
            "DOP853",
            events=(leaves_inwards, leaves_outwards),
            dense_output=True,
            rtol=1e-13,
            atol=1e-13,
            max_step=0.1 / max(1, k**0.5),
        )
        t, state = solution.t[-1], solution.y[:, -1]
        rows += [solution.sol(each) for each in times[len(rows) :] if each <= t]
        cell += 1 if solution.t_events[0].size else -1
    return np.transpose(rows)


def silicon(plane, thermal=0.075, scale=1.0):
    """Doyle–Turner Si as a sum of Gaussians in real space: the energy (eV) against r (Å), and the period."""
    period, planes = {"110": (5.431 / 8**0.5, [0.0]), "111": (5.431 / 3**0.5, [0.0, 0.25])}[plane]
    centres = period * np.add.outer(np.arange(-2, 4), planes).ravel()
    variances = SI_B / (8 * np.pi**2) + thermal**2
    sheet = 8 / 5.431**3 * period / len(planes)
    heights = scale * sheet * 2 * np.pi * 0.529177210903 * 14.3996454784 * SI_A / np.sqrt(2 * np.pi * variances)

    def energy(r):
        distances = np.subtract.outer(np.mod(r, period), centres)
        return (np.exp(-np.multiply.outer(distances**2, 0.5 / variances)) @ heights).sum(-1)

    return energy, period


def barriers_of(tilted, period):
    r = np.linspace(0, period, 201)[:-1]
    step = r[1]
    tops = r[(tilted(r) >= tilted(r - step)) & (tilted(r) > tilted(r + step))]
    options = {"xatol": 1e-11}
    return [
        optimize.minimize_scalar(lambda x: -tilted(x), bounds=(x - step, x + step), options=options).x for x in tops
    ]


def mean_by_quadrature(energy, period, radius, pv=400e9, tolerance=1e-11):
    """−(2/d) ∫ √(2(W − U)/pv) dr in radians, for r in Å and the radius in metres."""

    def tilted(r):
        return energy(r) - pv * r * 1e-10 / radius

    tops = np.array(barriers_of(tilted, period))
    others = np.sort(np.concatenate([tops - period, tops, tops + period]))
    area = 0.0
    for top in tops:
        rim = tilted(top)
        if np.any(tilted(others[others > top + 1e-6]) > rim):
            continue
        higher = others[(others < top - 1e-6) & (tilted(others) > rim)][-1]
        shore = optimize.brentq(lambda r, rim=rim: tilted(r) - rim, higher, top - 1e-4, xtol=1e-14)
        area += integrate.quad(
            lambda r, rim=rim: np.sqrt(max(rim - tilted(r), 0)), shore, top, epsabs=0, epsrel=tolerance, limit=200
        )[0]
    return -2 / period * area * np.sqrt(2 / pv)


def central_difference(function, x, step=1e-5):
    return (np.asarray(function(x * (1 + step))) - np.asarray(function(x * (1 - step)))) / (2 * step * x)
