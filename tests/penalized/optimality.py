"""The optimality conditions of an elastic net, by plain NumPy."""

import numpy as np


def assert_optimal(path, x, y, family, weights):
    """The first column is the intercept. By plain NumPy."""
    shares = weights / weights.sum()
    centred = x - shares @ x
    spreads = np.sqrt(shares @ centred**2)[1:]
    for alpha, coefficients in zip(path.alphas, path.params.to_numpy(), strict=True):
        mu = family.link.inverse(x @ coefficients)
        scores = y - mu
        if family.link.name != "logit":
            scores /= family.link.deriv(mu) * family.variance(mu)
        scaled = coefficients[1:] * spreads
        pull = ((shares * scores) @ centred)[1:] / spreads - alpha * (1 - path.l1_ratio) * scaled
        bound, slack = alpha * path.l1_ratio, 1e-6 * np.sqrt(shares @ scores**2)
        assert abs(shares @ scores) < slack
        assert np.all(np.abs(pull - bound * np.sign(scaled)) <= bound * (scaled == 0) + slack)
