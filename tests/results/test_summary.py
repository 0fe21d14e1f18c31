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
