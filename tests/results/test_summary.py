import numpy as np
import pandas as pd

import glmfast as gf
from tests.samples import logistic


def test_names_stay_text():
    y, x = logistic(100, 2)
    frame = pd.DataFrame(x, columns=["<script>", "a\x1b[2J"])
    fit = gf.GLM(pd.Series(y, name="<i>"), frame, "binomial").fit()
    html, text = fit.summary()._repr_html_(), str(fit.summary())
    assert "&lt;script&gt;" in html and "<script>" not in html and "<i>" not in html
    assert "\x1b" not in text and f"{fit.deviance:.2f}" in text


def insured(n=3000):
    rng = np.random.default_rng(0)
    names = [
        "North Rhine-Westphalia, and the rest of the west and of the north" * 2,
        "east",
        "南" * 60,
    ]
    columns = {
        "region": rng.choice(names, n),
        "zip": rng.integers(0, 90, n),
        "age": rng.integers(1, 5, n),
    }
    return pd.DataFrame(columns).assign(
        claims=rng.poisson(1, n), years=rng.uniform(0.5, 1, n), times=2
    )


def test_the_exposure_and_the_weights_are_named():
    rows = insured()
    fit = gf.glm(
        "claims ~ age + offset(age / 9)", rows, "poisson", exposure="years", freq_weights="times"
    )
    facts = fit.summary().tables[0]["value"]
    wanted = ["Exposure", "Offset", "Frequency weights", "Df model", "Df residual"]
    assert facts[wanted].tolist() == ["years", "age / 9", "times", "1", "5,998"]
    assert fit._repr_html_() == fit.summary().as_html()
    other = gf.hurdle("claims ~ age", rows, var_weights=rows["times"])
    assert other.summary().tables[0]["value"]["Variance weights"] == "an array"


def test_long_names_keep_within_a_hundred_columns():
    rows = insured().assign(**{"claims " * 20 + "paid": 1 + np.arange(3000) % 2})
    terms = "C(age, contr.treatment(3), spans_intercept=True) * region"
    fit = gf.glm(f"`{'claims ' * 20}paid` ~ {terms}", rows, "poisson")
    lines = str(fit.summary()).splitlines()
    assert max(len(line) + line.count("南") for line in lines) <= 100
    assert any(line.startswith("age[T.4]:region[T.east] ") for line in lines)
    assert fit.summary().coefficients.index.equals(fit.params.index)


def test_a_factor_of_many_levels_is_folded():
    fit = gf.glm("claims ~ C(zip) + C(age)", insured(), "poisson")
    for text in (str(fit.summary()), fit.summary().as_html()):
        assert (
            text.count("C(zip)[") == 5
            and "and 84 more of zip" in text
            and text.count("C(age)[") == 3
        )
    assert str(fit.summary(fold=False)).count("C(zip)[") == 89 < len(fit.summary().coefficients)
