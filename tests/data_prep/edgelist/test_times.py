"""Times in every usual form give the same integers, whatever the machine's zone."""

import datetime as dt
import random
import time
from decimal import Decimal

import pytest

from tncn_dist.errors import DataError

MOMENTS = [dt.datetime(2021, 3, 4, 0, 6, 7, tzinfo=dt.UTC), dt.datetime(2021, 12, 25, 12, 30, tzinfo=dt.UTC)]
SECONDS = [int(moment.timestamp()) for moment in MOMENTS]


def table(times):
    return "src\tdst\ttime\n" + "".join(f"a\tb\t{value}\n" for value in times)


@pytest.fixture(autouse=True)
def far_zone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XYZ-9")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%d %H:%M:%S.000 UTC",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y, %I:%M:%S\u202f%p",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y at %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_dates_without_an_offset_are_utc(read, form):
    found = read(table(moment.strftime(form) for moment in MOMENTS))
    assert (found.t, found.stream.time_unit) == (SECONDS, "s")


@pytest.mark.parametrize(
    ("form", "hours"),
    [
        ("%Y-%m-%dT%H:%M:%S%z", 5.5),
        ("%a, %d %b %Y %H:%M:%S %z", -8),
        ("%a %b %d %H:%M:%S %z %Y", -3.5),
        ("%d/%b/%Y:%H:%M:%S %z", 2),
        ("%a %b %d %Y %H:%M:%S GMT%z (Some Time)", 1),
        ("%Y-%m-%d %H:%M:%S PST", -8),
    ],
)
def test_zones_are_applied(read, form, hours):
    zone = dt.timezone(dt.timedelta(hours=hours))
    assert read(table(moment.astimezone(zone).strftime(form) for moment in MOMENTS)).t == SECONDS


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "a b %Y-%m-%d %H:%M:%S"),
        ("", "%Y-%m-%d %H:%M:%S,a,b"),
        ("src dst time\n", "a b %m/%d/%Y %I:%M:%S %p"),
        ("time src dst\n", "%Y-%m-%d %H:%M:%S +0000 a b"),
        ("date,src,dst,time\n", "%Y-%m-%d,a,b,%H:%M:%S"),
    ],
)
def test_a_time_of_day_in_its_own_column_is_kept(read, header, form):
    found = read(header + "".join(moment.strftime(form) + "\n" for moment in MOMENTS))
    assert found.rows == [("a", "b", second) for second in SECONDS]


@pytest.mark.parametrize(
    "form", ["{}", "{}000", "{}000000", "{}000000000", "{}.0", "{},00", "{:,}", "{:.18e}"]
)
def test_unix_times_in_any_unit_and_spelling(read, form):
    found = read(table(form.format(second) for second in SECONDS))
    assert (found.t, found.stream.time_unit) == (SECONDS, "s")


@pytest.mark.parametrize(
    ("times", "expected", "unit"),
    [
        (["1650000000", "1650000001"], [1650000000, 1650000001], "s"),
        (["1650000000.5", "1650000001"], [1650000000500, 1650000001000], "ms"),
        (["1289241911.72836"], [1289241911728360], "us"),
        (["1650000000.123456789"], [1650000000123456789], "ns"),
        (["1650000000123456789"], [1650000000123456789], "ns"),
        (["2022-04-15T05:20:00.25Z"], [1650000000250], "ms"),
        (["0", "36000", "72000"], [0, 36000, 72000], "ticks"),
        (["-1.25", ".5", "1e-1", "0.30000000000000004"], [-125, 50, 10, 30], "ticks"),
        (["0", "200000000", "400000000", "600000000"], [0, 200000000, 400000000, 600000000], "ticks"),
        (["1969-12-31", "1500-01-01"], [-86400, -14831769600], "s"),
    ],
)
def test_the_stored_unit_is_the_coarsest_that_is_exact(read, times, expected, unit):
    found = read(table(times))
    assert (found.t, found.stream.time_unit) == (expected, unit)


def test_a_duration_is_not_a_time_of_day(read):
    found = read("src,dst,date,duration\na,b,1970-01-02,00:05:00\n")
    assert found.t == [86400] and "not used: 'duration'" in found.notes


def test_the_last_row_can_settle_the_order_and_the_scale(read, small_blocks):
    assert read(table(["01/02/2024"] * 30 + ["01/13/2024"])).t[0] == 1704153600
    assert read(table(["1"] * 30 + ["1.25"])).t[0] == 100


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/01/2024", "01/02/2024"], r"line 3: .*--time-format dmy .* --time-format mdy"),
        (["13/01/20", "14/01/20"], r"--time-format dmy .* --time-format ymd"),
        (["13/01/2024", "01/14/2024"], "line 3: .* one order"),
        (["2024-02-28", "2024-02-30"], "line 3: .* not a date that exists"),
        (["2024-01-01 25:00"], "line 2"),
        (["2024-01-01 10:00 IST"], "line 2: .* zone"),
        (["2024-01-01T10:00Z", "2024-01-01T11:00"], "line 3: .* no time zone"),
        (["1650000000", "1650000001", "1650000002000"], "line 4: .* another unit"),
        (["1650000000", "0", "1650000002"], "line 3: .* --time-format s"),
        (["1.65E+09", "1.66E+09"], "lost its last digits"),
        (["1,234", "2,345"], "line 2: .* --decimal"),
        (["1", "nan"], "line 3"),
        (["1", "9" * 30], "line 3"),
        (["1", "1e999"], "line 3"),
    ],
)
def test_doubtful_times_are_refused(read, times, message):
    with pytest.raises(DataError, match=message):
        read(table(times))


def test_flags_settle_doubtful_times(read):
    assert read(table(["01/02/2024"]), time_format="dmy").t == [1706745600]
    assert read(table(["01/02/2024"]), time_format="mdy").t == [1704153600]
    assert read(table(["2024 day 032, 0.5"]), time_format="%Y day %j, %S.%f").t == [1706745600500]
    assert read(table(["1650000000", "0", "1650000002"]), time_format="s").t == [1650000000, 0, 1650000002]
    assert read(table(["20240131"]), time_format="ticks").t == [20240131]
    assert read(table(["1,234"]), decimal=".").t == [1234]
    with pytest.raises(DataError, match=r"line 2: .* does not fit"):
        read(table(["31/02/2024"]), time_format="%d/%m/%Y")


def test_random_dates_equal_pythons(read):
    rng = random.Random(0)
    zones = [dt.timezone(dt.timedelta(minutes=15 * rng.randint(-48, 56))) for _ in range(400)]
    seconds = [rng.randint(-(2**31), 2**32) for _ in zones]
    moments = [dt.datetime.fromtimestamp(*pair) for pair in zip(seconds, zones, strict=True)]
    for form in ("%d/%m/%Y %H:%M:%S %z", "%m-%d-%Y %I:%M:%S %p %z", "%A, %B %d, %Y %H:%M:%S %z"):
        assert read(table(moment.strftime(form) for moment in moments)).t == seconds


def test_random_decimals_are_exact(read):
    rng = random.Random(0)
    for digits in range(10):
        counts = [1, *(rng.randint(-(10**15), 10**15) for _ in range(100))]
        texts = [f"{Decimal(count).scaleb(-digits):f}" for count in counts]
        assert read(table(texts), time_format="ticks").t == counts
