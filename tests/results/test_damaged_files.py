"""A damaged record is refused by its structure, without the help of the checksum."""

import copy
import hashlib
import json
from functools import reduce
from operator import getitem

import numpy as np
import pytest

import glmfast as gf
from glmfast.records.checks import COUNT, Entry, Section
from tests.results.test_saving import SAVED, typed_rows

ROWS = typed_rows()[:3].assign(assets=1.0, nation="US", sector="BNK")
GONE = object()
STRANGERS = [None, "text", -1, 0, 2.5, True, 10**30, [], {}, [[]], {"float": "nan"}, {"tuple": []}]


def write(record, path):
    """With the checksum that the manual describes, if the format has one."""
    if isinstance(record.get("checksum"), str):
        content = {key: value for key, value in record.items() if key != "checksum"}
        content = json.loads(json.dumps(content), parse_float=whole_if_possible)
        text = json.dumps(content, sort_keys=True, separators=(",", ":"))
        record = {**record, "checksum": f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"}
    path.write_text(json.dumps(record))
    return path


def whole_if_possible(text):
    return int(float(text)) if float(text).is_integer() else float(text)


def fixture(name):
    return json.loads((SAVED / f"{name}.json").read_text())


def places(value, place=()):
    keys = value if isinstance(value, dict) else range(len(value) if type(value) is list else 0)
    for key in keys:
        yield (*place, key)
        yield from places(value[key], (*place, key))


def edited(record, place, value):
    record = copy.copy(record)
    if len(place) > 1:
        record[place[0]] = edited(record[place[0]], place[1:], value)
    elif value is GONE:
        del record[place[0]]
    else:
        record[place[0]] = value
    return record


def edits(value):
    """Values of other types, and those of the same type that are a little off."""
    near = []
    if isinstance(value, bool):
        near = [not value]
    elif isinstance(value, int | float):
        near = [value + 1, -value]
    elif isinstance(value, list):
        near = [value[::-1], value + value[-1:]]
    return [GONE, *near, *STRANGERS]


def use(fit):
    actions = [lambda: str(fit.summary()), lambda: repr(fit), lambda: fit.predict(ROWS)]
    if hasattr(fit, "wald_test"):
        last = np.eye(len(fit.params))[-1]
        actions += [lambda: str(fit.f_test(last)), lambda: str(fit.t_test(last))]
    for action in actions:
        try:
            action()
        except gf.InputError:
            continue


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.json")))
def test_no_edit_of_one_field_gives_a_raw_error(name, tmp_path):
    record, rng = fixture(name), np.random.default_rng(0)
    use(gf.load(write(record, tmp_path / "model.json")))
    for place in places(record):
        choices = edits(reduce(getitem, place, record))
        value = choices[rng.integers(len(choices))]
        try:
            fit = gf.load(write(edited(record, place, value), tmp_path / "model.json"))
        except gf.InputError:
            continue
        use(fit)


def predictor(number, *place):
    return ("encoding", "predictors", number, *place)


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("transforms", predictor(4, "states"), {"pairs": []}, "has learnt is incomplete"),
        ("transforms", predictor(4, "states", "pairs", 0, 1, "pairs", 1), GONE, "incomplete"),
        ("transforms", predictor(4, "states", "pairs", 0, 1, "pairs", 2, 1), None, "incomplete"),
        ("transforms", predictor(0, "states", "pairs", 0, 1, "pairs", 0), GONE, "incomplete"),
        ("transforms", predictor(2, "states", "pairs", 0, 1, "pairs", 2), GONE, "incomplete"),
        ("transforms", predictor(3, "states", "pairs", 0, 1, "pairs", 0, 1), 1.0, "incomplete"),
        ("transforms", predictor(0, "full", "picks"), [1, 0], "do not fit it"),
        ("transforms", ("encoding", "offsets"), [], "formula and its terms"),
        ("transforms", ("family", "shape"), GONE, "lacks 'shape' in family"),
        ("firms", predictor(1, "levels"), ["CAN", "US", "OTH", "UK"], "do not fit it"),
        ("firms", predictor(1, "reduced", "picks"), [0, 2, 3], "do not fit it"),
        ("firms", predictor(0, "columns"), ["x"], "reads other columns"),
        ("firms", ("encoding", "terms"), [[], [0], [2], [1]], "formula and its terms"),
        ("firms", ("facts", "scale"), "1", "facts.scale must be a"),
        ("hard", ("estimates", "basis", "kept", "integers"), [0, 1, 1], "its estimates"),
        ("frame", ("encoding", "constant"), 2, "its constant"),
        ("ridge", ("errors", "floats"), [1.0], "its estimates"),
        ("multinomial", ("encodings",), [], "a list of 1"),
        ("multinomial", ("facts", "form", "pairs", 1, 1), 3, "its baseline"),
        ("ordinal", ("facts", "form", "pairs", 0, 1, "tuple"), [1, 2, 3], "its estimates"),
        ("ordinal", ("facts", "form", "pairs", 0, 1, "tuple"), [4, 3, 2, 1], "should be '4\\|3'"),
        ("transforms", predictor(1, "levels"), ["south", "north", "east"], "do not fit it"),
        ("hurdle", ("facts", "form", "pairs", 0, 1), "poisson", "its estimates"),
    ],
)
def test_edits_that_would_change_predictions_are_refused(name, place, value, message, tmp_path):
    path = write(edited(fixture(f"format1_{name}"), place, value), tmp_path / "model.json")
    with pytest.raises(gf.InputError, match=f"is damaged: .*{message}"):
        gf.load(path)


@pytest.mark.parametrize("term", ["I(x + K**K)", "I(x + (1 << K))", "I(x + (K + 1)**int(K))"])
def test_a_saved_constant_cannot_make_a_huge_number(term, tmp_path):
    gf.glm(f"y ~ {term}", typed_rows(), functions={"K": 2}).save(path := tmp_path / "model.json")
    assert len(gf.load(path).params) == 2
    write(edited(json.loads(path.read_text()), predictor(0, "constants", "K"), 10**5), path)
    with pytest.raises(gf.InputError, match="constants of a modest size"):
        gf.load(path)


@pytest.mark.parametrize("term", ["poly(x, K)", "poly(x, K, raw=True)", "bs(x, df=4, degree=K)"])
def test_a_saved_constant_cannot_make_a_huge_basis(term, tmp_path):
    gf.glm(f"y ~ {term}", typed_rows(), functions={"K": 2}).save(path := tmp_path / "model.json")
    write(edited(json.loads(path.read_text()), predictor(0, "constants", "K"), 10**9), path)
    with pytest.raises(gf.InputError, match=r"damaged: .* the limit is 100"):
        gf.load(path)


def test_the_width_is_checked_before_the_columns_are_named(tmp_path):
    """Six factors of 300 levels would have 7e14 names."""
    record, names = fixture("format1_firms"), list("abcdef")
    levels, template = [f"L{k}" for k in range(300)], record["encoding"]["predictors"][1]

    def factor(name):
        full = {"names": [f"{name}[{level}]" for level in levels], "picks": [*range(300)]}
        reduced = {"names": [f"{name}[T.{k}]" for k in levels[1:]], "picks": [*range(1, 300)]}
        own = {"text": name, "columns": [name], "levels": levels, "full": full, "reduced": reduced}
        return template | own

    record["encoding"] |= {
        "formula": f"y ~ {':'.join(names)}",
        "predictors": [factor(name) for name in names],
        "terms": [[], [*range(6)]],
    }
    with pytest.raises(gf.InputError, match="do not fit its 729,000,000,000,000 columns"):
        gf.load(write(record, tmp_path / "model.json"))


def test_a_key_outlives_the_name_of_its_field():
    class Renamed:
        def __init__(self, n_steps):
            self.n_steps = n_steps

    section = Section(iterations=Entry(COUNT, attribute="n_steps"))
    assert section.write(Renamed(3)) == {"iterations": 3}
    assert section.read(Renamed, {"iterations": 4}).n_steps == 4
