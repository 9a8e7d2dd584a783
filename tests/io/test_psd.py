"""PSDs and logs that go in. The sizes are checked against a lognormal's closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from cldfem import CldfemWarning, InputError
from cldfem.io.columns import read_columns
from cldfem.io.logs import read_log
from cldfem.io.psd import read_psd
from tests.io.files import as_text, transposed
from tests.io.habits import Habits
from tests.io.test_kinds import INPUTS

pytestmark = pytest.mark.serial
FACTOR = 8 * 3.0  # a box of 1 by 1 by 3
TO_DIAMETER = (6 * FACTOR / math.pi) ** (1 / 3)
VOLUME = stats.lognorm(0.4, scale=200)  # of the diameter
NUMBER = stats.lognorm(0.4, scale=200 * math.exp(-3 * 0.4**2))
FINE, EDGES = np.geomspace(10, 1500, 201), np.geomspace(10, 1500, 31)
MIDDLES = np.sqrt(EDGES[1:] * EDGES[:-1])
SIEVES = np.array([710.0, 500, 355, 250, 180, 125, 90, 63])
RETAINED = np.diff(VOLUME.sf([np.inf, *SIEVES, 0]))


def table(header, *columns):
    cells = zip(
        *(np.asarray(c).tolist() if not isinstance(c, list) else c for c in columns), strict=True
    )
    return [header.split(";"), *map(list, cells)]


def shares(distribution):
    return np.diff(distribution.cdf(EDGES))


RANGES = [f"{a:.0f}-{b:.0f}" for a, b in zip(SIEVES[1:], SIEVES, strict=False)]
TABLES = [
    table("radius_um;number_density", FINE / TO_DIAMETER, NUMBER.pdf(FINE)),
    table("radius_um;density", FINE / TO_DIAMETER, NUMBER.pdf(FINE)),
    table("Radius (mm);Volume density", FINE / TO_DIAMETER / 1e3, VOLUME.pdf(FINE)),
    table("diameter_um;volume_density", FINE, VOLUME.pdf(FINE)),
    table("x [µm];q0 [1/µm]", FINE, NUMBER.pdf(FINE)),
    table("x [µm];Q3 [%];q3 [1/mm]", FINE, 100 * VOLUME.cdf(FINE), VOLUME.pdf(FINE)),
    table("Diameter (µm);dV/dlogD", FINE, FINE * VOLUME.pdf(FINE)),
    table("lower_um;upper_um;volume_fraction", EDGES[:-1], EDGES[1:], shares(VOLUME)),
    table("From (µm);To (µm);Number %", EDGES[:-1], EDGES[1:], 100 * shares(NUMBER)),
    table(
        "lower_um;upper_um;volume_density", EDGES[:-1], EDGES[1:], shares(VOLUME) / np.diff(EDGES)
    ),
    table("Size (µm);Volume (%)", MIDDLES, 100 * shares(VOLUME)),
    table("Diameter (µm);Count", MIDDLES, 1e6 * shares(NUMBER)),
    table("Size (µm);% Volume In", EDGES[:-1], 100 * shares(VOLUME)),
    table("diameter_um;volume_undersize", EDGES, VOLUME.cdf(EDGES)),
    table("Particle size (µm);Cumulative number (%)", EDGES, 100 * NUMBER.cdf(EDGES)),
    table("Size (µm);Volume (%)", EDGES, 100 * VOLUME.cdf(EDGES)),
    table("upper_um;volume_undersize", EDGES, VOLUME.cdf(EDGES)),
    table("lower_um;upper_um;volume_undersize", EDGES[:-1], EDGES[1:], VOLUME.cdf(EDGES[1:])),
    table("Sieve (mm);Passing (%)", SIEVES / 1e3, 100 * VOLUME.cdf(SIEVES)),
    table("Aperture (µm);Cumulative retained (%)", SIEVES, 100 * VOLUME.sf(SIEVES)),
    table("aperture_um;retained_g", [*SIEVES.tolist(), 0], 37 * RETAINED),
    table(
        "Sieve size (µm);Mass (g)",
        [*SIEVES.tolist(), "Pan", "Total"],
        [*(37 * RETAINED).tolist(), 37],
    ),
    table("Maschenweite [µm];Rückstand [g]", [*SIEVES.tolist(), "<63"], 37 * RETAINED),
    table("lower_um;upper_um;volume_fraction", [*SIEVES, 0.0], ["inf", *SIEVES], RETAINED),
    table("Size fraction (µm);Mass %", [">710", *RANGES, "<63"], 100 * RETAINED),
    table(
        "Sieve no.;Opening (µm);Retained (g);Retained (%);Passing (%)",
        [25, 35, 45, 60, 80, 120, 170, 230, "Pan"],
        [*SIEVES.tolist(), 0],
        37 * RETAINED,
        100 * RETAINED,
        np.round(100 - 100 * np.cumsum(RETAINED), 6),
    ),
]


def saved(folder, content):
    path = folder / "table.csv"
    path.write_text(content if isinstance(content, str) else as_text(content), encoding="utf-8")
    return path


def quantiles(psd, frame=0, factor=TO_DIAMETER):
    r = np.linspace(psd.radius[0], psd.radius[-1], 20_001)
    volume = np.cumsum(np.interp(r, psd.radius, psd.density[frame]) * r**3)
    return factor * np.interp([0.1, 0.5, 0.9], volume / volume[-1], r)


def check(psd, frame=0):
    np.testing.assert_allclose(quantiles(psd, frame), VOLUME.ppf([0.1, 0.5, 0.9]), rtol=0.01)


@pytest.mark.parametrize("rows", TABLES, ids=lambda rows: ";".join(rows[0]))
def test_every_form_in_any_mix_of_habits(tmp_path, rows):
    check(read_psd(saved(tmp_path, rows), FACTOR))
    check(read_psd(saved(tmp_path, transposed(rows)), FACTOR))
    cases = [str] if rows[0][0].startswith("x") else [str, str.upper, str.lower]  # q is not Q
    for seed in range(4):
        check(read_psd(Habits(seed + 7 * len(str(rows))).save(tmp_path, rows, cases), FACTOR))


def test_the_inputs():
    plain = read_psd(INPUTS / "psd.xlsx")
    assert (plain.radius[0], plain.density[0, 0], len(plain.radius)) == (5.5, 93.54, 20)
    for name in ("note", "units", "words"):
        psd = read_psd(INPUTS / f"psd_{name}.csv")
        assert (psd.radius == plain.radius).all() and (psd.density == plain.density).all()
    psd = read_psd(INPUTS / "psd_by_diameter.csv", 4 * math.pi / 3)
    assert quantiles(psd, factor=2)[1] == pytest.approx(86.6, rel=2e-3)
    assert psd.describe() == "1 PSD by volume (density), at 55 diameters from 1 to 1000 um"


def test_one_sieve_fraction_stays_between_its_sieves(tmp_path):
    for text in (
        "lower_um,upper_um,volume_fraction\n125,180,1\n",
        "sieve_um,retained_g\n180,0\n125,12.5\n0,0\n",
        "diameter_um,volume_undersize\n125,0\n180,1\n",
    ):
        psd = read_psd(saved(tmp_path, text), FACTOR)
        np.testing.assert_allclose(TO_DIAMETER * psd.radius[[0, -1]], [125, 180])
        assert quantiles(psd)[1] == pytest.approx(150, rel=0.01)


def test_the_classes_of_a_result_go_back_in(tmp_path):
    columns = [0, *SIEVES[::-1]], [*SIEVES[::-1], np.inf], RETAINED[::-1], np.full(9, 1 / 9)
    rows = table("frame;lower_um;upper_um;volume_fraction;number_fraction", [0] * 9, *columns)
    check(read_psd(saved(tmp_path, rows), FACTOR))
    assert "add up to 71%" in read_psd(saved(tmp_path, rows[:6]), FACTOR).notes[0]


def test_several_psds(tmp_path):
    radius, density = FINE / TO_DIAMETER, NUMBER.pdf(FINE)
    columns = np.tile(radius, 2), np.append(density, np.ones(201)), np.ones(402)
    for clock in ("time_s", "frame"):
        rows = table(
            f"{clock};radius_um;number_density;volume_density", np.repeat([9, 4], 201), *columns
        )
        psd = read_psd(saved(tmp_path, rows))
        assert psd.times.tolist() == [4, 9]
        check(psd, 1)
    rows = [["Time (min)", *MIDDLES.tolist()], *([t, *shares(VOLUME).tolist()] for t in (0, 2))]
    psd = read_psd(saved(tmp_path, [["Volume fraction in each class"], *rows]), FACTOR)
    assert psd.times.tolist() == [0, 120]
    check(psd, 1)


def test_what_a_table_does_not_say_needs_a_flag(tmp_path):
    path, options = saved(tmp_path, table("size;y", FINE, VOLUME.pdf(FINE))), {}
    for name, value in (("form", "density"), ("basis", "volume"), ("size", "diameter")):
        with pytest.raises(InputError, match=f"--psd-{name}"):
            read_psd(path, FACTOR, **options)
        options[name] = value
    check(read_psd(path, FACTOR, **options))
    path = saved(tmp_path, table("Size (µm);Volume Density (%)", FINE, FINE * VOLUME.pdf(FINE)))
    with pytest.raises(InputError, match="--psd-form"):
        read_psd(path, FACTOR)
    check(read_psd(path, FACTOR, form="log-density"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size,density\n1,1\n2,1\n", "number or volume"),
        ("radius_um,mass\n1,1\n2,1\n", "needs one of"),
        ("radius_um,density\n1,1\n2,x\n", "line 3, column 2: 'x' is not a number"),
        ("radius_um,density\n1,1\n1,2\n2,1\n", "each once"),
        ("radius_um,density\n1,1\n2,-1\n", "negative"),
        ("radius_um,density\n", "no table"),
        ("radius_um,volume_density\n0,1\n2,1\n", "0 at size 0"),
        ("chord length,counts\n1,1\n2,1\n", "chord lengths"),
        ("sieve_um,passing\n10,5\n20,50\n30,40\n40,100\n", "line 4: .* turns back"),
        ("lower_um,upper_um,volume_fraction\n10,20,.5\n30,40,.5\n", "line 3: the class from 30"),
    ],
)
def test_bad_psd_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_psd(saved(tmp_path, text), FACTOR)


@pytest.mark.parametrize(
    ("quantity", "rows"),
    [
        ("concentration", table("time_s;concentration", [0, 90, 180], [0.1, 0.25, 0.3])),
        ("concentration", table("Zeit (min);Konzentration [g/kg]", [3, 1.5, 0], [300, 250, 100])),
        ("concentration", table("time;c", ["min", 0, 1.5, 3], ["kg/kg", 0.1, 0.25, 0.3])),
        (
            "concentration",
            table("Time (s);pH;Solids (g/100 g)", [0, 5, 90, 180], [7] * 4, [10, "", 25, 30]),
        ),
        ("temperature", table("time_s;temperature_c", [0, 90, 180], [0.1, 0.25, 0.3])),
        (
            "temperature",
            table(
                "Rel. Time;Tj;Tr (°C)", ["0:00:00", "0:01:30", "0:03:00"], [5] * 3, [0.1, 0.25, 0.3]
            ),
        ),
        ("temperature", table("Time (s);T (K)", [0, 90, 180], [273.25, 273.4, 273.45])),
        (
            "temperature",
            table("time_h;Jacket temp;Temp (°F)", [0, 0.025, 0.05], [1] * 3, [32.18, 32.45, 32.54]),
        ),
        ("pH", table("time_s;pH", [0, 90, 180], [0.1, 0.25, 0.3])),
    ],
)
def test_logs_in_any_mix_of_habits(tmp_path, quantity, rows):
    for seed in range(12):
        path = Habits(seed).save(tmp_path, rows) if seed else saved(tmp_path, transposed(rows))
        np.testing.assert_allclose(read_log(path, quantity), [[0, 90, 180], [0.1, 0.25, 0.3]])


def test_a_log_by_the_clock_starts_at_its_first_row(tmp_path):
    for text in (
        "Date;Time;Temperature\n17.03.2025;23:59:00;20,5\n18.03.2025;00:01:00;19\n",
        "timestamp,temperature\n2025-03-17 23:59:00,20.5\n2025-03-18 00:01:00,19\n",
    ):
        with pytest.warns(CldfemWarning, match="first row"):
            log = read_log(saved(tmp_path, text), "temperature")
        np.testing.assert_allclose(log, [[0, 120], [20.5, 19]])
    times, values = read_log(INPUTS / "process_log.csv", "temperature")
    assert (times[0], values[1]) == pytest.approx((3, 24.99))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,solubility\n0,1\n", "a column concentration"),
        ("time_s,concentration\n", "no rows"),
        ("time_s,concentration (g/L)\n0,1\n", "g/L.*kg per kg"),
        ("time_s,concentration (wt%)\n0,1\n", "kg per kg"),
        ("time_s,concentration\n0,1\n5,low\n9,1\n", "line 3, column 2: 'low'"),
        ("time_s,concentration\n0,1\nsoon,2\n9,1\n", "line 3 has no time"),
        ("time_s,concentration\n0,1\n0,2\n", "line 3: the times must ascend"),
        ("time_s,concentration\n0,0,1\n5,0,2\n", "line 2 has more numbers"),
        ("time_s,conc A,conc B\n0,1,2\n", "could each be"),
    ],
)
def test_bad_logs(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_log(saved(tmp_path, text), "concentration")


@pytest.mark.parametrize("size", ["inf", "3"])
def test_a_density_at_a_size_that_cannot_be_is_placed(tmp_path, size):
    text = f"diameter_um,volume_density\n{size},0\n2,1\n3,2\n4,3\n5,1\n6,0\n"
    with pytest.raises(InputError, match=r"line \d.*each once and finite"):
        read_psd(saved(tmp_path, text), 1.0)


def test_named_columns(tmp_path):
    path = saved(tmp_path, "A prism\nZ (mm);X (mm);Y (mm)\n0;1;2\n1;1;1\n3;4;5,5\n\ndrawn by eye\n")
    found = read_columns(path, "x", "yz")
    assert [found[name].tolist() for name in "xyz"] == [[1, 1, 4], [2, 1, 5.5], [0, 1, 3]]
