"""Formulas, and the crystalliser's keys in a case file."""

import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cldfem import InputError
from cldfem.io.case import read_case
from cldfem.io.formula import parse
from cldfem.io.scenario import read_scenario

pytestmark = pytest.mark.serial

CASE = """\
radius_um = [1, 250]
[parameters]
kg = 0.1
g = {start = 1.5, min = 0.5, max = 3}
[solution]
temperature_c = [[0, 45], [7200, 20]]
concentration = 0.20
residence_time_s = 3600
feed_concentration = 0.25
[[shape]]
name = "prisms"
eta = 1.5
density_kg_per_m3 = 1300
solubility = "0.05 * exp(0.03 * T)"
growth_um_per_s = "kg * s**g"
dissolution_um_per_s = "-0.5 * s"
nucleation_per_s = "2e7 * prisms.solid * s**2"
agglomeration_per_s = "1e-16 * (r1 + r2)**3"
breakage_per_s = "1e-10 * r**3"
dispersion_um2_per_s = 0.01
seeds = {distribution = "lognormal", number = 1e7, median_um = 30, sigma = 0.2}
[data]
cld = "run1.csv"
[simulate]
times_s = [0, 7200]
"""


def value(text, s=0.5):
    return parse(text, "key", ["s", "k"]).bind({"k": 3})(SimpleNamespace(s=s))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 2 - 3 + 8 / 4 / 2", -3),
        ("-k**2", -9),
        ("2**3**2", 512),
        ("2 ^ -1 * k", 1.5),
        ("- - s * (1 + .5e1)", 3),
        ("min(k, 2, s) + max(s, 1.)", 1.5),
        ("exp(log(k)) + sqrt(abs(\u22124))", 5),
        ("exp(-1 / log(2 * s)**2)", 0),
        ("9**9**9**9", math.inf),
        ("+".join(["1"] * 999), 999),
    ],
    ids=lambda given: str(given)[:30],
)
def test_arithmetic_has_the_usual_precedence(text, expected):
    assert value(text) == pytest.approx(expected)


def test_failed_arithmetic_is_no_number():
    assert np.isnan(value("s**1.5", s=-1.0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S * 2", "unknown name 'S'; did you mean s"),
        ("ln(s)", "unknown function 'ln'; did you mean log"),
        ("__import__('os').getcwd()", "unknown function '__import__'"),
        ("s.__class__", "unknown name 's.__class__'"),
        ("[s for s in k]", "needs a number, a name or '\\(' at the start"),
        ("2 s", "needs an operator after '2', not 's'"),
        ("k(2)", "needs an operator after 'k'"),
        ("0,5 * s", "decimals take a point"),
        ("(s + 1", "needs an operator or '\\)' after '1', not the end"),
        ("", "not the end"),
        ("exp", "needs '\\('"),
        ("min(s)", "two or more arguments"),
        ("exp(s, 2)", "one argument"),
        ("1e999", "too large"),
        ("(" * 900 + "s" + ")" * 900, "nested more than 30 deep"),
        ("-" * 1500 + "s", "nested more than"),
        ("s" + "**s" * 600, "nested more than"),
        ("s+" * 10**5 + "s", "longer than the limit of 2,000"),
    ],
    ids=lambda given: str(given)[:30],
)
def test_anything_else_is_refused_with_its_key(text, message):
    with pytest.raises(InputError, match=f"^key.*{message}"):
        value(text)


@given(
    st.lists(st.sampled_from([*"sk()+-*/,.2e '\n", "**", "min(", "exp(", "\u0663"]), max_size=12)
)
def test_any_text_gives_a_number_or_a_refusal(tokens):
    try:
        assert isinstance(value("".join(tokens)), float)
    except InputError as error:
        assert str(error).startswith("key")


def test_the_part_in_the_radii_follows_new_radii():
    law = parse("s * (r1 + 2 * r2)**2", "key", ["s"], ("r1", "r2")).bind({})
    fixed, other = np.arange(3.0), np.ones(3)
    fixed.flags.writeable = False
    for s, radius in [(1, fixed), (2, fixed), (1, other), (3, fixed)]:
        np.testing.assert_allclose(law(SimpleNamespace(s=s), radius, radius), 9 * s * radius**2)


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "case.toml").write_text(text)
        return tmp_path / "case.toml"

    return write


def test_a_crystalliser_is_read_and_serves_observe_too(write):
    scenario = pickle.loads(pickle.dumps(read_scenario(write(CASE))))
    assert (scenario.parameters["g"].value, scenario.parameters["g"].bounds) == (1.5, (0.5, 3))
    assert scenario.absolute
    assert "tank of residence time 3600 s from 0.2 kg/kg, 45 to 20 C" in scenario.describe()
    (shape,) = read_case(write(CASE)).shapes
    assert shape.growth is None and "agglomeration_per_s" in shape.beyond_growth


@pytest.mark.parametrize(
    "mode", ['"lognormal", median_um = 30, sigma', '"normal", mean_um = 2, std_um']
)
def test_seeds_by_mass_have_that_mass(write, mode):
    seeds = f"seeds = {{mass = 0.002, distribution = {mode} = 0.3}}\n[data]"
    text = CASE.replace("seeds =", "#").replace("[data]", seeds)
    r = np.arange(0.005, 300, 0.01)
    volume = 0.01 * read_scenario(write(text)).contents[0].seeds(r) @ (2 * np.pi * r**3)
    assert 1300e-18 * volume == pytest.approx(0.002, rel=1e-6)


def test_seeds_may_follow_the_parameters(write):
    text = CASE.replace("number = 1e7", 'number = "10 * kg"').replace("times_s", "#")
    seeds = read_scenario(write(text), fitting=True).contents[0].seeds
    assert seeds.names == {"kg"}
    assert (seeds.modes[0].number, seeds.given({"kg": 2, "g": 1}).modes[0].number) == (1, 20)


def test_the_temperature_may_be_a_log_or_a_formula(write):
    path = write(CASE.replace("[[0, 45], [7200, 20]]", '"log.csv"'))
    path.with_name("log.csv").write_text("time_s,temperature_c\n0,45\n10,44\n7200,20\n")
    assert read_scenario(path).solution.temperature.tolist() == [[0, 45], [10, 44], [7200, 20]]
    formula = read_scenario(write(CASE.replace("[[0, 45], [7200, 20]]", '"45.0 - kg * t"')))
    assert formula.solution.temperature.of_time({"kg": 0.5})(10) == 40


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kg * s", "Kg * s", "growth_um_per_s has the unknown name 'Kg'; did you mean kg"),
        ("prisms.solid", "prism.solid", "nucleation_per_s .* did you mean prisms.solid"),
        ("* r**3", "* r1**3", "breakage_per_s has the unknown name 'r1'"),
        ("0.03 * T", "0.03 * s", "solubility has the unknown name 's'"),
        ("temperature_c", "#", "solubility has the unknown name 'T'"),
        ("[[0, 45], [7200, 20]]", '"absent.csv"', "temperature_c: .*absent.csv"),
        ("[7200, 20]", "[7200, -300]", "below absolute zero"),
        ("kg = 0.1", "T = 0.1", "parameters: T has a meaning"),
        ("kg = 0.1", 'kg = "0.1"', "kg must be a number, or"),
        ("max = 3", "max = 1", "g must be such that min <= start <= max"),
        ("= 1300", "= 1.3", "density_kg_per_m3 must be from 30 to 30,000"),
        ("density_kg", "#", "density_kg_per_m3 is missing"),
        ("solubility", "#", "solubility is missing"),
        ("feed_conc", "#", "feed_concentration is missing"),
        ("residence", "#", "feed_concentration needs"),
        ('"kg * s**g"', "-1", "growth_um_per_s must not be negative"),
        ("number = 1e7", "number = 1e7, mass = 1", "mass cannot go with number"),
        ("eta = 1.5", 'eta = 1.5\ngrowth_gamma_per_um = "fit"', "is for observe"),
        ("eta = 1.5", "eta = 1.5\ndaughters = 2", "daughters must be a formula"),
        (CASE[CASE.index("[sol") : CASE.index("[[sh")], "", "solubility needs a concentration"),
    ],
    ids=lambda given: str(given)[:20],
)
def test_a_mistake_in_the_crystalliser_is_named(write, old, new, message):
    with pytest.raises(InputError, match=rf"case\.toml.*{message}"):
        read_scenario(write(CASE.replace(old, new)))
