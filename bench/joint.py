"""Models with several predictors at 200,000 x 20: python -m bench.joint."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel

import glmfast as gf
from bench.measuring import measure, report
from bench.workloads import Workload


def compare(title, call, peers):
    """Each peer is a call that returns its log-likelihood, and a target."""
    call()
    ours = measure(call)
    print(f"{title}: {ours.seconds:.3g} s, {ours.megabytes:.0f} MB added")
    for name, (peer, target) in peers.items():
        with warnings.catch_warnings(action="ignore"):
            theirs = measure(peer)
        lower = ours.result.llf - theirs.result()
        label = f"against {name} ({theirs.seconds:.3g} s, log-likelihood {lower:.1e} lower)"
        yield report(label, theirs.seconds / ours.seconds, at_least=target) and lower > -1e-6


def with_errors(fit):
    return fit.bse is not None and (lambda: fit.llf)


def main():
    rng, (x, _) = np.random.default_rng(1), Workload(200_000, 20, "binomial").data()
    table = pd.DataFrame(x[:, 1:]).add_prefix("x")
    eta = x @ rng.normal(0, 0.2, (20, 5))
    labels = np.argmax(eta + rng.gumbel(size=eta.shape), axis=1)
    grades = np.digitize(eta[:, 0] + rng.logistic(size=len(x)), [-1.5, -0.5, 0.5, 1.5])
    counts = rng.poisson(np.exp(0.5 + eta[:, 0] / 2)) * (rng.random(len(x)) > 0.3)

    def by_sklearn(solver):
        model = LogisticRegression(C=np.inf, solver=solver, tol=1e-6, max_iter=1000).fit(
            x[:, 1:], labels
        )
        return lambda: model.predict_log_proba(x[:, 1:])[np.arange(len(x)), labels].sum()

    options = {"disp": False, "maxiter": 500}
    yield from compare(
        "Multinomial",
        lambda: gf.multinomial("y ~ .", table.assign(y=labels)),
        {
            "MNLogit": (lambda: with_errors(sm.MNLogit(labels, x).fit(**options)), 50),
            "scikit-learn's lbfgs": (lambda: by_sklearn("lbfgs"), 1),
            "scikit-learn's newton-cholesky": (lambda: by_sklearn("newton-cholesky"), 1),
        },
    )
    ordered = OrderedModel(grades, x[:, 1:], distr="logit")
    yield from compare(
        "Ordinal",
        lambda: gf.ordinal("y ~ .", table.assign(y=grades)),
        {"OrderedModel": (lambda: with_errors(ordered.fit(method="bfgs", **options)), 20)},
    )
    yield from compare(
        "Zero-inflated Poisson",
        lambda: gf.zero_inflated("y ~ .", table.assign(y=counts)),
        {
            "ZeroInflatedPoisson": (
                lambda: with_errors(sm.ZeroInflatedPoisson(counts, x).fit(**options)),
                50,
            )
        },
    )


if __name__ == "__main__":
    raise SystemExit(not all(list(main())))
