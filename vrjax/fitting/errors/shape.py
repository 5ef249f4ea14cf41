"""What the data say of a free shape, and what only its prior does."""

from typing import Any

import numpy as np

from vrjax.fitting.errors.intervals import Neighbourhood
from vrjax.potentials.free_form import PRIOR_SHARE


def judge_shape(near: Neighbourhood) -> dict[str, Any] | None:
    """With C the statistical covariance and S the priors' variances, the eigenvalues of S^(−½) C S^(−½) over the
    coefficients run from 0, for a combination that the data fix, to 1, for one that they leave as it was.

    A quantity with the gradient g has the variance g C g, of which g C S⁻¹ C g comes from the priors.
    """
    problem = near.problem
    terms = {
        i: each.prior[1]
        for i, each in enumerate(problem.parameters)
        if each.free and each.prior and each.name.startswith("coefficients_")
    }
    if not terms or (inverse := near.best.covariance()) is None:
        return None
    at, widths = list(terms), np.array(list(terms.values()))
    covariance = near.jacobian @ inverse @ near.jacobian.T
    left, vectors = np.linalg.eigh(covariance[np.ix_(at, at)] / np.outer(widths, widths))
    vectors *= np.sign(vectors[np.abs(vectors).argmax(0), range(len(at))])[None]
    names = [problem.names[i] for i in at]
    from_prior = ((covariance[:, at] / widths[None]) ** 2).sum(1)
    return {
        "prior_share": PRIOR_SHARE,
        "prior_widths": dict(zip(names, widths, strict=True)),
        "combinations": [
            {"weights": dict(zip(names, weights, strict=True)), "width_over_prior": np.sqrt(max(share, 0.0))}
            for share, weights in zip(left, vectors.T, strict=True)
        ],
        "fixed_by_data": float(np.clip(1 - left, 0, 1).sum()),
        "variance_from_prior": {
            name: from_prior[i] / covariance[i, i]
            for name in ("depth", "max_force")
            for i in [problem.names.index(name)]
        },
    }
