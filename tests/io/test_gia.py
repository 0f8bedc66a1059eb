import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcitcom import YEAR, InputError, datasets, io

CLEAN = """site,longitude,latitude,age_yr,age_error,sea_level,error,type
Richmond Gulf,-77.5,57,7200,100,197.5,2.5,index
Barbados,-59.5,13,14000,50,-80.25,1.5,marine
"""
FORMS = {
    "titled": "Table 2, after several authors\n\n" + CLEAN.replace("\n", "\r\n") + ",,,\n",
    "notes": CLEAN.replace("type", "type,note")
    .replace("index", 'index,"two\nlines"')
    .replace("d G", "d\xa0G"),
    "german": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": "# "
    + CLEAN.replace(",", "\t")
    .upper()
    .replace("RICHMOND GULF", "Richmond Gulf")
    .replace("BARBADOS", "Barbados"),
    "units": """Lat Lon Name Age (ka BP) Age_error RSL (cm) RSL_2sigma (m) Limit Reference
        57 -77.5 "Richmond Gulf" 7.2 0.1 19750 5 0 "Smith, 1990"
        13 -59.5 Barbados 1.4D1 0.05 -8025 3 -1 none""",
}


@pytest.fixture
def read(tmp_path):
    def read(reader, text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return reader(tmp_path / "table.csv")

    return read


FORMS |= {
    name: f"{header}\nRichmond Gulf,{first}\nBarbados,{second}\n"
    for name, (header, first, second) in {
        "2s": (
            "Site,Longitude (°W),Latitude (decimal degrees),Age,Age error (2s),"
            "RSL,RSL error (2s),Sample type",
            "77.5,57,7200,200,197.5,5,index point",
            "59.5,13,14000,100,-80.25,3,marine limiting",
        ),
        "95%": (
            "site,lon,lat,age,Age error (95%),rsl,RSL error (95% CI),Type (0 = index; -1 = marine)",
            "-77.5,57,7200,195.9963985,197.5,4.89990996,0",
            "-59.5,13,14000,97.99819923,-80.25,2.939945977,-1",
        ),
        "radiocarbon": (
            "site,lon,lat,14C age,14C error,cal age (yr BP),age_err_1sd,rsl (m MSL),+/- (m),Comment",
            "-77.5,57,6300,60,7200,100,197.5,2.5,SLIP",
            "-59.5,13,12100,40,14000,50,-80.25,1.5,Marine limiting",
        ),
        "calibrated": (
            "site,lon,lat,14C age,14C error,cal yr BP,cal error,rsl,rsl error,type",
            "-77.5,57,6300,60,7200,100,197.5,2.5,0",
            "-59.5,13,12100,40,14000,50,-80.25,1.5,-1",
        ),
        "range": (
            "site,lon,lat,age_min,age_max,rsl,error,type",
            "-77.5,57,7000,7400,197.5,2.5,0",
            "-59.5,13,13900,14100,-80.25,1.5,-1",
        ),
        "range and age": (
            "site,lon,lat,Age (ka),Max age (1σ),Min age (1σ),rsl,error,type",
            "-77.5,57,7.2,7.35,7.15,197.5,2.5,0",
            "-59.5,13,14,14.05,13.95,-80.25,1.5,-1",
        ),
        "HOLSEA": (
            "Site,Latitude (decimal degrees),Longitude (decimal degrees),Corrected age (14C a BP),"
            "Age uncertainty (14C a),Age (cal a BP),Age 2σ Uncertainty + (cal a),"
            "Age 2σ Uncertainty - (cal a),"
            "Tidal uncertainty (m),RSL (m),RSL 2σ Uncertainty + (m),RSL 2σ Uncertainty - (m),Reject,Type",
            "57,-77.5,6300,60,7200,250,150,0.1,197.5,5,5,0,0\nSpoiled,1,1,1,1,,,,,,,,1,",
            "13,-59.5,12100,40,14000,100,100,0.1,-80.25,3,3,0,-1",
        ),
    }.items()
}


@pytest.mark.filterwarnings("ignore:.*(not used|rejected)")
@pytest.mark.parametrize("form", FORMS)
def test_a_table_of_sea_levels_is_read_however_it_was_saved(read, form):
    records = read(io.read_sea_levels, FORMS[form], "utf-16")
    assert records.names.tolist() == ["Richmond Gulf", "Barbados"]
    assert_allclose([records.longitude, records.latitude], [[-77.5, -59.5], [57, 13]])
    assert_allclose([records.times / YEAR, records.time_errors / YEAR], [[-7200, -14000], [100, 50]])
    assert_allclose([records.observed, records.limits], [[197.5, -80.25], [0, -1]])
    assert_allclose(records.errors, [[2.5, 2.5], [1.5, 1.5]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sea_level,", "height,", "line 1: found no column sea_level"),
        ("age_error", "dating_error", "line 1: cannot tell what 'dating_error'"),
        (",error", ",upper_error", "line 1: give a column error"),
        ("site", "lon", "line 1: 'lon' and 'longitude' both"),
        (
            "age_error",
            "Age error (HPD)",
            "line 1: the bracket or number in 'Age error .HPD.' is not understood",
        ),
        ("age_error", "Age error (80%)", "line 1: the bracket or number"),
        (",error", ",error (%)", "line 1: the bracket or number"),
        ("age_yr", "Age (10^3 yr)", "line 1: the bracket or number"),
        ("sea_level,", "RSL (ft),", "line 1: the bracket or number"),
        ("age_yr", "Age (14C yr BP)", "line 1: found no column age.*must be calibrated"),
        ("longitude", "Longitude (°W)", "line 2: a negative value .* could mean either side"),
        (",2.5,", ",,", "line 2: a cell is empty"),
        (",13,", ",113,", "line 3: the latitude"),
        (",100,", ",,", "line 2: a cell is empty"),
        (",1.5,", ",-1.5,", "line 3: an error cannot be negative"),
        ("14000", "-14000", "line 3: an age counts back"),
        ("14000", '"14,000"', "line 3: the comma"),
        ("197.5", "197,5", "line 2: there are 9 values under 8 names"),
        ("marine", "coral", "line 3: the type 'coral'"),
    ],
)
def test_a_fault_in_sea_levels_gets_its_line(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(io.read_sea_levels, CLEAN.replace(old, new))


def test_no_row_is_dropped_or_misread_in_silence(read):
    assert len(read(io.read_sea_levels, CLEAN.replace("Barbados", "*Barbados") + "* uplifted\n")) == 2
    for text, message in (
        (FORMS["german"].replace("14000", "14.000"), "line 3: 14.000 has a point"),
        (CLEAN + "Total,0,0,1,1,1,1,0", "line 4: this row is a total"),
        (FORMS["units"].replace(" 0.1 ", " "), "line 2: there are 8 values under 9 names"),
        ("id,lon,lat,when,a,b,rsl,c,d\nA,1,2,3000,4,0,5,6,7", "line 1: found no column age"),
        (
            "A\tabout 62\t18\t7100\t150\t1\t101\t4\t2\nB\t62\t18\t7100\t150\t1\t101\t4\t2",
            "line 1: 'about 62'",
        ),
    ):
        with pytest.raises(InputError, match=message):
            read(io.read_sea_levels, text)


def test_the_signs_in_a_name_tell_the_upper_error_from_the_lower(read):
    text = "lon,Lat (°S),age,RSL (m),RSL 2σ Uncertainty + (m),RSL 2σ Uncertainty - (m)\n0,30,7000,1,8,2"
    records = read(io.read_sea_levels, text)
    assert_allclose([*records.errors[0], records.latitude[0]], [1, 4, -30])


@pytest.mark.parametrize("blank", ["", "NA", "-"])
def test_a_limiting_row_needs_no_error(read, blank):
    records = read(io.read_sea_levels, CLEAN.replace(",1.5,", f",{blank},"))
    assert_allclose(records.errors, [[2.5, 2.5], [0, 0]])


def test_the_columns_that_were_not_used_are_named(read):
    text = "lon,lat,age,rsl,error,Sample type,Corrected RSL (m)\n0,0,7000,1,2,marine shell,3"
    with pytest.warns(UserWarning, match=r"line 1: .*not used: 'Sample type', 'Corrected RSL \(m\)'$"):
        assert read(io.read_sea_levels, text).limits.tolist() == [0]


@pytest.mark.parametrize(
    "names", ["ve,vn,vu,se,sn,su", "v_e,v_n,v_u,s_e,s_n,s_u", "Ve,Vn,Vu,sig_e,sig_n,sig_u"]
)
def test_uplift_is_picked_from_three_components(read, names):
    with pytest.warns(UserWarning, match="not used"):
        rates = read(io.read_uplift_rates, f"site,lon,lat,{names}\nA,21,63,1,2,9,0.1,0.2,0.5")
    assert_allclose([YEAR * rates.observed, YEAR * rates.errors], [[9e-3], [5e-4]])


def test_small_ages_need_a_unit(read):
    with pytest.raises(InputError, match="years or in kyr"):
        read(io.read_sea_levels, "lon lat age rsl error\n0 0 7.2 10 1")


def test_gapslips_errors_are_halved_and_its_folders_name_the_sites(tmp_path):
    (tmp_path / "Europe/Bay").mkdir(parents=True)
    (tmp_path / "Europe/Bay/calibrated.txt").write_text(
        "Lab 1\t62\t18\t7100\t150\t1.0\t101\t4\t2\tA2004,B2021\n"
    )
    records = io.read_sea_levels(tmp_path)
    assert (records.names[0], records.longitude[0], records.limits[0]) == ("Europe/Bay", 18, 1)
    assert_allclose([*records.errors[0], records.time_errors[0] / YEAR], [1, 2, 75])


def test_a_record_without_a_site_among_named_ones_gets_a_warning(tmp_path):
    path = tmp_path / "levels.csv"
    path.write_text("site,longitude,latitude,age_ka,sea_level,error\nA,10,60,8,50,2\n,10,60,6,30,2\n")
    with pytest.warns(UserWarning, match="line 3: this record has no site, and so joins one called 'levels'"):
        io.read_sea_levels(path)


def test_blocks_of_sites_warn_of_their_ages_and_must_be_whole(read):
    text = (
        " 101 57.0 -77.0 2 RICHMOND GULF\n700 200 10 1.4\n1400 200 20 3\n102 53 -79 1 BAY 2\n900 100 15 2\n"
    )
    with pytest.warns(UserWarning, match="radiocarbon"):
        records = read(io.read_sea_levels, text)
    assert records.names.tolist() == ["RICHMOND GULF", "RICHMOND GULF", "BAY 2"]
    assert_allclose([records.longitude, records.observed], [[-77, -77, -79], [10, 20, 15]])
    with pytest.raises(InputError, match="line 4: this site has 3 points"):
        read(io.read_sea_levels, text.replace("1 BAY", "3 BAY"))


def test_uplift_is_in_millimetres_a_year_unless_named(read):
    for text in (
        "lon lat v_vert v_std\n21 63 9 0.5",
        "Latitude;Longitude;Uplift (cm/yr);Error\n63;21;0,9;0,05",
    ):
        rates = read(io.read_uplift_rates, text)
        assert_allclose([rates.longitude, YEAR * rates.observed, YEAR * rates.errors], [[21], [9e-3], [5e-4]])


def test_zonal_rates_take_their_scale_from_the_header(read):
    text = "source,quantity,value_1e-11_per_yr,sigma_1e-11_per_yr\nA,J2dot,-3.0,\nB,J4dot,-1.4,1.0\n"
    rates = read(io.read_zonal_rates, text)
    assert_allclose([rates.degrees, YEAR * rates.observed, YEAR * rates.errors], [[4], [-1.4e-11], [1e-11]])
    with pytest.raises(InputError, match="line 2: the rate is too large"):
        read(io.read_zonal_rates, text.replace("_1e-11", ""))


def test_stokes_rates_are_those_that_a_satellite_sees(read):
    block = "2 0 1e-11 0\n2 1 {0} {0}\n2 2 0 0\n"
    text = f"GRACE Approximation\n{block.format(2e-12)}Absolute Sea-level Values\n{block.format(4e-12)}"
    cos, sin = read(io.read_stokes_rates, text)
    assert_allclose([YEAR * cos[2], YEAR * sin[2]], [[1e-11, 2e-12, 0], [0, 2e-12, 0]])
    for bad, message in ((block * 2, "line 4: .*twice"), (block + "3 0 0 0", "degree 3, order 1 is missing")):
        with pytest.raises(InputError, match=message):
            read(io.read_stokes_rates, bad.format(0))


def test_the_published_files_give_their_known_counts_and_values(data):
    records = io.read_sea_levels(datasets.fetch("gapslip"))
    assert [np.sum(records.limits == limit) for limit in (0, -1, 1)] == [6816, 3625, 1483]
    assert (len(set(records.names)), len(records.select("Umiujaq"))) == (293, 94)
    with pytest.warns(UserWarning, match="radiocarbon"):
        records = io.read_sea_levels(datasets.fetch("tushingham-peltier"))
    assert (len(records), len(set(records.names)), records.select("richmond*").observed.max()) == (
        1949,
        451,
        256,
    )
    rates = io.read_uplift_rates(datasets.fetch("schumacher2018")).select(["KUUJ", "VAAS"])
    assert_allclose(1e3 * YEAR * rates.observed, [14.3, 9.8], atol=0.05)
    cos, _ = io.read_stokes_rates(datasets.fetch("ice6g-stokes-rates"))
    assert_allclose(-(5**0.5) * YEAR * cos[2, 0], -3.22e-11, rtol=1e-3)
    assert io.read_zonal_rates(data / "gravity_rates/zonal_rates_slr.csv").degrees.tolist() == [2, 4, 5, 6]
