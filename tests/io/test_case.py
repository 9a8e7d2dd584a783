"""Case files: what is read, and that each mistake is named."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cldfem import CldfemWarning, InputError, sample_path
from cldfem.io.case import read_case
from cldfem.io.scenario import read_scenario
from cldfem.kernels import Optics

pytestmark = pytest.mark.serial

CASE = """\
radius_um = [100, 200]  # µm
sampling = "uniform"

[[shape]]
name = "Würfel"
eta = 1.0
growth_um_per_s = 0.0278

[[shape]]
name = "needle"
eta = 6
growth_um_per_s = [[0, 0.06], [3600, 0.02]]
"""
SEEDS = 'seeds = {distribution = "normal", number = 5, mean_um = 130, std_um = 8}'
TIMES = "times_s = {stop = 60, frames = 3}"
SCENARIO = f"{CASE}{SEEDS}\n[simulate]\n{TIMES}\n"


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "case.toml"

    def write(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CASE, "utf-8"),
        (CASE.replace("\n", "\r\n"), "utf-8-sig"),
        (CASE.replace("\n", "\r\n"), "utf-16"),
        (CASE.replace("\n", "\r\n") + "\x1a", "cp1252"),
        (CASE.replace("\n", "\r"), "utf-8"),
        (CASE.replace('"uniform"', "“Uniform”").replace(" = ", "\u00a0= "), "cp1252"),
        (SCENARIO.replace("std_um", "unread") + "noise = 3\n", "utf-8"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not in UTF-8")
def test_a_case_is_read_however_it_was_saved(write, text, encoding):
    case = read_case(write(text, encoding))
    assert (case.radius, case.sampling) == ((100.0, 200.0), "uniform")
    assert [(shape.name, shape.eta) for shape in case.shapes] == [("Würfel", 1), ("needle", 6)]
    assert case.shapes[0].growth == 0.0278
    assert case.shapes[1].growth.tolist() == [[0, 0.06], [3600, 0.02]]


def test_a_name_in_an_unknown_code_page_gets_a_warning(write):
    text = CASE.replace("Würfel", "куб")
    assert read_case(write(text, "utf-16")).shapes[0].name == "куб"
    with pytest.warns(CldfemWarning, match="save the file as UTF-8"):
        read_case(write(text, "cp1251"))


@pytest.mark.parametrize(
    ("lines", "growth", "gamma"),
    [
        ("", None, 0),
        ("growth_um_per_s = 0", 0, 0),
        ("growth_um_per_s = -2\ngrowth_gamma_per_um = 0.01", -2, 0.01),
        ('growth_gamma_per_um = "Fit"', None, "fit"),
        ('growth_um_per_s = "kr * s"', None, 0),
        ('growth_um_per_s = "s * (1 + r / 9)"', None, "fit"),
        ("growth_um_per_s = 2\nsolubility = 0.1", None, 0),
    ],
)
def test_growth_is_known_only_where_the_file_fixes_it(write, lines, growth, gamma):
    text = CASE.replace("growth_um_per_s = 0.0278", lines) + "[solution]\nresidence_time_s = 60"
    case = read_case(write(text))
    assert (case.shapes[0].growth, case.shapes[0].gamma, case.residence_time) == (growth, gamma, 60)


def test_habits_and_the_probe_are_found_beside_the_case(write):
    text = 'probe = "probe.toml"\n' + CASE.replace("eta = 6", 'habit = "hull cube.csv"')
    path = write(text.replace("eta = 1.0", 'habit = "box 1 1 2"'))
    corners = "".join(f"{i % 2},{i // 2 % 2},{i // 4}\n" for i in range(8))
    path.with_name("cube.csv").write_text("x,y,z\n" + corners)
    path.with_name("probe.toml").write_text("format_version = 1\n[optics]\nbeam_um = 4")
    case = read_case(path)
    assert [s.kernel.volume_factor for s in case.shapes] == pytest.approx([16, 4 * np.pi / 3])
    assert case.optics == Optics(beam=4)


def test_sampling_is_by_width_unless_stated(write):
    assert read_case(write(CASE.replace('sampling = "uniform"', ""))).sampling == "width"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius_um", "radius", "unknown key 'radius'; did you mean radius_um"),
        ("radius_um", "# ", "radius_um is missing"),
        ("[100, 200]", "[200, 100]", "radius_um must be"),
        ("[100, 200]", "[0, 100]", "radius_um must be"),
        ("[100, 200]", "[100,5, 200]", "radius_um must be"),
        ("[100, 200]", "[100, inf]", "radius_um must be"),
        ("[100, 200]", f"[1, {10**400}]", "radius_um must be"),
        ('"uniform"', '"area"', 'sampling must be "width" or "uniform"'),
        ('"uniform"', "uniform", "line 2.*put text in double quotes"),
        ("[[shape]]", "[[shapes]]", "unknown key 'shapes'; did you mean shape"),
        ("[[shape]]", "[shape]", r"start each shape with \[\[shape\]\]"),
        ("eta = 6", "colour = 6", "shape 2: unknown key 'colour'"),
        ("eta = 6", 'eta = 6\nsampling = "width"', "sampling belongs above"),
        ("eta = 6", "", "shape 'needle': eta is missing"),
        ("eta = 6", 'habit = "rod"', "shape 'needle': habit: a habit is spheroid ETA"),
        ("eta = 6", 'eta = 6\nhabit = "box 1 1 1"', "habit cannot go with eta"),
        ("sampling", 'probe = "absent.toml"\nsampling', "probe: .*absent.toml"),
        ("eta = 6", "eta = 0", "eta must be a positive number, got 0"),
        ("eta = 6", "eta = 600", "eta must be from 0.02 to 50"),
        ("eta = 6", "eta = nan", "eta must be a positive number, got nan"),
        ("eta = 6", "eta = true", "eta must be a positive number"),
        ("eta = 6", 'eta = "6"', "eta must be a positive number, got '6'"),
        ("eta = 6", "eta = 6,5", "line 11.*decimals with a point"),
        ("0.0278", "0.0278 um/s", "without its unit"),
        ("0.0278", ".0278", "a digit on both sides"),
        ("eta = 6", "eta = 6\ngrowth_gamma_per_um = -0.005", "gamma_per_um must be .* -0.005"),
        ("eta = 6", 'eta = 6\ngrowth_gamma_per_um = "find"', 'gamma_per_um must be "fit"'),
        ("0.0278", "inf", "growth_um_per_s must be a finite number"),
        ("0.02]]", "0.02]]\n[solution]\nresidence_time_s = 0", "residence_time_s must be a pos"),
        ("0.02]", "nan]", "growth_um_per_s row 2 must be two finite numbers"),
        ("0.02]", "0,2]", "growth_um_per_s row 2 must be two finite numbers"),
        ("3600", "0", "growth_um_per_s row 2 must have a larger time_s"),
        (", [3600, 0.02]", "", "growth_um_per_s must be a table of two or more rows"),
        ('"needle"', '" Würfel"', "shape 2: name 'Würfel' is repeated"),
        ('"needle"', '""', "shape 2: name must be"),
        ('"needle"', '"a\\nb"', "shape 2: name must be one line"),
        (CASE[CASE.index("[[") :], "", "shape is missing"),
    ],
)
def test_a_mistake_in_the_case_is_named(write, old, new, message):
    with pytest.raises(InputError, match=rf"case\.toml.*{message}"):
        read_case(write(CASE.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("times_s", "time_s", "simulate: unknown key 'time_s'; did you mean times_s"),
        ("frames = 3", "frames = 1", "times_s: frames must be a whole number from 2"),
        ("frames = 3", "frames = 1000000", "too many"),
        ("stop = 60", "stop = -1", "times_s: stop must be later than start"),
        (TIMES, "times_s = [0, 5, 5]", "times_s must be"),
        (TIMES, f"{TIMES}\nchannels_um = {{min = 0, max = 9}}", "channels_um: min must be"),
        (TIMES, f"{TIMES}\nchannels_um = {{min = 9, max = 9}}", "channels_um: max must be"),
        (TIMES, f"{TIMES}\nchannels_um = [-1, 5]", "channels_um must be"),
        (TIMES, f"{TIMES}\nnoise_level = 0.1", "noise_level goes with"),
        (TIMES, f"{TIMES}\ncells = 2.5", "cells must be a whole number"),
        ('"normal"', '"lognormal"', "seeds 1: unknown key 'mean_um'"),
        ('distribution = "normal", ', "", "seeds 1: distribution is missing"),
        ("std_um = 8", "std_um = 0", "shape 'needle': seeds 1: std_um must be a positive"),
        (SEEDS, "seeds = 5", "seeds must be"),
        (SEEDS, "seeds = [[100, 1], [120, -1]]", "seeds must not be negative"),
        (SEEDS, "nucleation_per_s = -1", "nucleation_per_s must not be negative"),
    ],
)
def test_a_mistake_in_the_keys_of_simulate_is_named(write, old, new, message):
    with pytest.raises(InputError, match=rf"case\.toml.*{message}"):
        read_scenario(write(SCENARIO.replace(old, new)))


def test_the_lines_offered_for_missing_keys_make_the_case_whole(write):
    with pytest.raises(InputError, match="lacks what simulate needs") as refusal:
        read_scenario(write(CASE))
    offered = [line for line in str(refusal.value).splitlines() if line.startswith(6 * " ")]
    assert len(read_scenario(write(CASE + "\n".join(offered))).times) == 61


def test_seeds_are_the_distributions_that_they_name(write):
    modes = (
        'seeds = [{distribution = "normal", number = 5, mean_um = 130, std_um = 8},'
        '{distribution = "lognormal", number = 2, median_um = 170, sigma = 0.1}]'
    )
    empty, seeded = read_scenario(write(SCENARIO.replace(SEEDS, modes))).contents
    r, coarse = np.linspace(100, 200, 11), stats.lognorm(0.1, scale=170)
    np.testing.assert_allclose(seeded.seeds(r), 5 * stats.norm(130, 8).pdf(r) + 2 * coarse.pdf(r))
    assert seeded.seeds.modes[1].share_within(100, 200) == pytest.approx(
        np.diff(coarse.cdf([100, 200]))
    )
    assert not empty.seeds(r).any()
    table = read_scenario(write(SCENARIO.replace(SEEDS, "seeds = [[110, 1], [130, 3]]")))
    assert table.contents[1].seeds(r[:5]).tolist() == [0, 1, 2, 3, 0]


SAMPLE = sample_path("batch.toml").read_text()
PIECES = ["", "-", "0", "[", "]", "{", "}", ",", '"', "nan", "e400", "\n", "=", "[]", "{}", "true"]


@given(st.integers(SAMPLE.index("radius"), len(SAMPLE)), st.integers(0, 9), st.sampled_from(PIECES))
def test_a_damaged_case_is_read_or_refused(write, at, cut, piece):
    try:
        scenario = read_scenario(write(SAMPLE[:at] + piece + SAMPLE[at + cut :]))
    except InputError as error:
        assert "case.toml" in str(error)
    else:
        assert np.isfinite([*scenario.case.radius, *scenario.times, *scenario.edges]).all()
