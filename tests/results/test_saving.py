import json
import os
import pickle
import stat
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmfast as gf
from tests.samples import firms, policies

DATA = policies().assign(twice=lambda t: 2 * t["x"], when=lambda t: 1.7e9 + t["z"])
DATA["rare"] = np.where((DATA["y"] == 0) & (DATA.index < 60), "none", "some")
SAVED = Path(__file__).parent / "saved"
KNOTS = np.array([1.5, 2.2])


def squash(values):
    return np.tanh(values)


class Softplus(gf.families.links.Link):
    def __call__(self, mu):
        return np.log(np.expm1(mu))

    def inverse(self, eta):
        return np.logaddexp(0, eta)


def spread(mu):
    return mu + mu**1.5


def typed_rows():
    return DATA.assign(
        dose=pd.Categorical.from_codes(DATA["w"] - 1, ["low", "mid", "high"], ordered=True),
        day=pd.date_range("2020-01-01", periods=len(DATA), unit="s", tz="Europe/Zurich"),
        wait=pd.to_timedelta(DATA["firm"], "D"),
        city=DATA["c"].map({"u": "Z\u00fcrich", "v": "Bern"}),
    )


OWN = {"squash": squash, "Softplus": Softplus, "spread": spread}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "b"]}, "use_t": True}
MODELS = {
    "transforms": lambda: gf.glm(
        "y ~ poly(x, 2) * C(a, contr.poly) + bs(z, knots=KNOTS) + cr(cost, df=3, "
        "constraints='center') + scale(w) + C(k) + I(c.isin(['u'])) + offset(np.log(years))",
        DATA,
        "negative_binomial",
    ),
    "hard": lambda: gf.glm("y ~ x + twice + when + rare", DATA, "poisson", exposure="years"),
    "own": lambda: gf.glm("y ~ x + squash(z)", DATA, gf.families.Quasi(Softplus(), spread)),
    "clustered": lambda: gf.glm(
        "cost ~ x", DATA, "gamma", link=gf.families.links.Power(0.3), **CLUSTERS
    ),
    "typed": lambda: gf.glm(
        "y ~ I(dose >= 'mid') + center(day.dt.hour + day.dt.day) + I(wait.dt.days) + I(~flag) "
        "+ I(city == 'Z\u00fcrich') + C(k, contr.treatment(np.int64(2)))",
        typed_rows(),
        "poisson",
    ),
    "firth": lambda: gf.glm("sold ~ x + b", DATA, "binomial", firth=True, convention="r"),
    "frame": lambda: gf.GLM(DATA["y"], DATA[["z", "x"]], "quasipoisson").fit(),
}


@pytest.mark.parametrize("through", ["file", "pickle"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_to_the_last_bit(name, through, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        fit = MODELS[name]()
    fit.save(tmp_path / "model.json")
    if through == "file":
        back = gf.load(tmp_path / "model.json", functions=OWN)
    else:
        back = pickle.loads(pickle.dumps(fit))
        assert_array_equal(back.resid_deviance, fit.resid_deviance)
    assert str(back.summary()) == str(fit.summary())
    assert_array_equal(back.cov_params(), fit.cov_params())
    assert_array_equal(*(m.get_prediction(typed_rows()).summary_frame() for m in (back, fit)))
    second = np.eye(len(fit.params))[1]
    assert back.wald_test(second) == fit.wald_test(second)
    back.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()


def test_the_file_is_strict_json_without_rows(tmp_path):
    sizes = []
    for rows in (600, 60_000):
        gf.glm("y ~ x + a", policies(rows), "quasipoisson").save(tmp_path / "model.json")
        json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
        sizes.append((tmp_path / "model.json").stat().st_size)
    assert sizes[1] < sizes[0] + 100


def test_files_of_format_1_keep_opening():
    """The coefficients are Fox's; the other fit is checked against its own model, fitted anew."""
    fit = gf.load(SAVED / "format1_firms.json")
    assert_allclose(fit.params[:3], [0.879075, 0.0208506, 0.825933], atol=1e-6)
    assert_allclose([fit.deviance, fit.aic], [1887.402, 2813.421], atol=1e-3)
    assert fit.predict(firms()).sum() == pytest.approx(firms()["interlocks"].sum())
    old, new = gf.load(SAVED / "format1_transforms.json"), MODELS["transforms"]()
    assert_allclose(*(m.get_prediction(DATA).summary_frame() for m in (old, new)), rtol=1e-5)


OTHER_KINDS = {
    "frame": MODELS["frame"],
    "clustered": MODELS["clustered"],
    "hard": MODELS["hard"],
    "ridge": lambda: gf.elastic_net(gf.glm("y ~ x + a", DATA, "poisson").model, 0.1, 0).at(0.1),
    "multinomial": lambda: gf.multinomial("a ~ x + c", DATA),
    "ordinal": lambda: gf.ordinal("k ~ x + c", DATA, link="probit"),
    "zero_inflated": lambda: gf.zero_inflated("I(y * flag) ~ x", DATA, exposure="years"),
    "hurdle": lambda: gf.hurdle("I(y ** 2) ~ x + c", DATA, "negative_binomial"),
}
SINCE_FORMAT_2 = {
    "typed": MODELS["typed"],
    "beta": lambda: gf.distributional("I(cost / (1 + cost)) ~ x + c", DATA, "beta", "~ z"),
    "absorbed": lambda: gf.glm("y ~ x + I(k * 2) | a:c + k + rare", DATA, "poisson"),
    "mixed": lambda: gf.glm("cost ~ x + (1 + x | firm) + (1 | a:c)", DATA, "gamma", link="log"),
    "additive": lambda: gf.glm(
        "y ~ c + k + s(x, by=c, shape='increasing') + te(z, x, k=3)",
        DATA,
        "poisson",
        bounds={"k": (1, 2)},
    ),
    "additive_mixed": lambda: gf.glm("cost ~ s(x, bs='ps') + s(z, bs='cc') + (1 | a)", DATA),
    "survival": lambda: gf.survival("cost ~ x + c", DATA, "lognormal", DATA["y"] > 0),
    "conway_maxwell": lambda: gf.distributional("y ~ x + c", DATA, "conway_maxwell", "~ z"),
    "zero_link": lambda: gf.hurdle("y ~ x", DATA, zero="~ z", zero_link="cloglog"),
    "bayesian": lambda: gf.bayesian(
        "y ~ x + c", DATA, "negative_binomial", draws=20, seed=0, method="laplace"
    ),
    "gee": lambda: gf.gee("y ~ x + c", DATA, "poisson", "firm", exposure="years"),
    "robust": lambda: gf.robust("cost ~ x + c", DATA, "gamma", link="log", leverage=True),
    "conditional": lambda: gf.conditional_logit("sold ~ x + c", DATA, "b", cov_type="HC1"),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("version", "name"),
    [(1, name) for name in OTHER_KINDS] + [(2, name) for name in OTHER_KINDS | SINCE_FORMAT_2],
)
def test_every_kind_of_every_format_keeps_opening(version, name):
    old, new = (
        gf.load(SAVED / f"format{version}_{name}.json"),
        (OTHER_KINDS | SINCE_FORMAT_2)[name](),
    )
    rows = DATA[["z", "x"]] if name == "frame" else typed_rows()
    assert type(old) is type(new)
    assert_allclose(old.predict(rows), new.predict(rows), rtol=1e-5, atol=1e-8)
    assert_allclose(old.bse, new.bse, rtol=1e-4)
    assert list(old.summary().coefficients.index) == list(new.summary().coefficients.index)
    assert str(old.summary()).splitlines()[0] == str(new.summary()).splitlines()[0]


@pytest.fixture
def path(tmp_path):
    gf.glm("y ~ log(z) + a", DATA, "poisson").save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize(
    "code",
    [
        "open('MARK', 'w')",
        "I(__import__('pathlib').Path('MARK').touch())",
        "np.save('MARK', z)",
        "z.to_csv('MARK')",
        "I(z.__class__)",
        "I((lambda: z)())",
        "I([v for v in z])",
        "np.exp(z, out=z)",
        "I(z + 9**9**9)",
        "I(z + int(1e300) ** int(1e300))",
        "I(z + (1 << 99) ** 99)",
        "I(z.isin([0] * 10**12))",
        "I(a == str(1) * 10**12)",
    ],
)
def test_loading_runs_no_code(code, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    path.write_text(path.read_text().replace("log(z)", code))
    with pytest.raises(gf.InputError, match="may call only the known transforms"):
        gf.load(path)
    assert os.listdir() == ["model.json"]


def test_own_functions_must_be_handed_to_load(tmp_path):
    MODELS["own"]().save(tmp_path / "model.json")
    for name in OWN:
        with pytest.raises(gf.InputError, match=rf"functions=\{{'{name}'"):
            gf.load(tmp_path / "model.json", {k: v for k, v in OWN.items() if k != name})


def test_what_load_would_refuse_is_not_saved(path):
    before = path.read_text()
    with pytest.raises(gf.InputError, match=r"cannot be saved.*pd.cut"):
        gf.glm("y ~ pd.cut(z, [0, 2, 3])", DATA, functions={"pd": pd}).save(path)
    assert path.read_text() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: text[:5], "cut off"),
        (lambda text: "", "cut off"),
        (lambda text: "y,x\n1,2\n", "not a model that glmfast saved"),
        (lambda text: '{"format": "other"}', "not a model that glmfast saved"),
        (lambda text: text.replace('"version": 2', '"version": 99'), "newer"),
        (lambda text: text.replace('"covariance"', '"gone"'), "damaged: it lacks 'covariance'"),
        (lambda text: text.replace('{"floats": [', '{"floats": [1, '), "damaged: its estimates"),
        (lambda text: text.replace("y ~ log(z)", "y ~ exp(z)"), "damaged: its formula"),
        (lambda text: text.replace('"link": "log"', '"link": "sqrt"'), "damaged: its checksum"),
        (lambda text: text.replace('"glm"', '"GLM"'), "damaged: its kind of model is 'GLM'"),
        (lambda text: text.replace('"version": 2', '"version": 1'), "unknown key 'checksum'"),
        (lambda text: text.replace('"scale": 1.0', '"scale": null'), "facts.scale must be a"),
    ],
)
def test_a_bad_file_gets_a_message(change, message, path):
    path.write_text(change(path.read_text()))
    with pytest.raises(gf.InputError, match=message):
        gf.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_tidied_file_keeps_its_checksum(encoding, tmp_path):
    fit = gf.glm("y ~ log(z) + city + C(w / 1)", typed_rows(), "poisson")
    fit.save(path := tmp_path / "model.json")

    def as_javascript(text):
        return int(number) if (number := float(text)).is_integer() else number

    record = json.loads(path.read_text(), parse_float=as_javascript)
    text = json.dumps(record, indent=4, sort_keys=True, ensure_ascii=False)
    path.write_text("\n" * 9 + text, encoding, newline="\r\n")
    assert_array_equal(gf.load(path).predict(typed_rows()), fit.predict(typed_rows()))


def test_a_read_only_file_is_left_alone(path):
    before = path.read_text()
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"model\.json"):
        gf.glm("y ~ x", DATA).save(path)
    assert (path.read_text(), os.listdir(path.parent)) == (before, ["model.json"])


@pytest.mark.skipif(os.name != "posix", reason="needs pipes and modes")
def test_only_a_regular_file_is_replaced(path):
    fit, pipe, link = gf.glm("y ~ x", DATA), path.with_name("pipe"), path.with_name("link")
    os.mkfifo(pipe)
    link.symlink_to(pipe)
    for target in (pipe, link):
        with pytest.raises(gf.InputError, match="regular file"):
            fit.save(target)
    with pytest.raises(IsADirectoryError):
        fit.save(path.parent)
    assert pipe.is_fifo()
    link.unlink()
    link.symlink_to(path)
    path.chmod(0o600)
    fit.save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert len(gf.load(path).params) == 2


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_text()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*model.json"):
        gf.glm("y ~ x", DATA).save(path)
    assert (path.read_text(), os.listdir(path.parent)) == (before, ["model.json"])


@pytest.mark.parametrize(
    "ask", [lambda fit: fit.mu, lambda fit: fit.resid_pearson, gf.Fit.predict, gf.influence]
)
def test_a_loaded_model_has_no_rows(ask, path):
    with pytest.raises(gf.InputError, match="loaded model has no training rows"):
        ask(gf.load(path))
