"""Tables of deliveries as ministries publish them: read right, or met with a question."""

import datetime

import pytest

import jaxepi as je

pytestmark = pytest.mark.filterwarnings("error::jaxepi.InputWarning")

WEEKLY = {0: 3000, 7: 1000, 14: 2000}
JANUARY = datetime.date(2031, 1, 6)


@pytest.mark.parametrize(
    ("text", "options", "start"),
    [
        (
            "area,2031-01-06,2031-01-13,2031-01-20\nN,3000,1000,2000\nS,2,1,5",
            {"where": {"area": "N"}},
            JANUARY,
        ),
        (
            "area,1/6/31,1/13/31,1/20/31\nN,2000,500,1500\nS,1000,500,500\nTotal,3000,1000,2000",
            {},
            JANUARY,
        ),
        ("YearWeekISO,doses\n2031-W02,3000\n2031W03,1000\n2031-W04-1,2000", {}, JANUARY),
        ("year_week,doses\n2031-02,3000\n2031-03,1000\n2031-04,2000", {}, JANUARY),
        ("period,doses\n2031-21,3000\n2031-22,1000\n2031-23,2000", {}, datetime.date(2031, 5, 19)),
        ("date,doses\n203102,3000\n203103,1000\n203104,2000", {"date_unit": "week"}, JANUARY),
        (
            "year,week,doses\n2030,52,3000\n2031,1,1000\n2031,2,2000",
            {},
            datetime.date(2030, 12, 23),
        ),
        ("week,doses\n52,3000\n1,1000\n2,2000", {}, None),
        ("week,doses\n2,3000\n3,1000\n4,2000", {"start_date": JANUARY}, JANUARY),
        (
            "week,doses\n1,3000\n2,1000\n3,2000",
            {"start_date": datetime.date(2031, 6, 4)},
            datetime.date(2031, 6, 4),
        ),
        ("year,month,day,doses\n2031,1,6,3000\n2031,1,13,1000\n2031,1,20,2000", {}, JANUARY),
        ("date,doses\n2031-01-06,3000\n2031-01-13,1000\n2031-01-20,2000\nTotal,6000", {}, JANUARY),
        (
            "date,a,b\n2031-01-06,1,2999\n2031-01-13,1,999\n2031-01-20,1,1999",
            {"amount_column": ["a", "b"]},
            JANUARY,
        ),
        ("date,doses (thousands)\n2031-01-06,3\n2031-01-13,1\n2031-01-20,2", {}, JANUARY),
        (
            "date,area,doses\n2031-01-06,N,2000\n2031-01-06,S,1000\n2031-01-06,All,3000\n2031-01-13,N,1000\n2031-01-13,All,1000\n2031-01-20,All,2000",
            {},
            JANUARY,
        ),
    ],
)
def test_each_form_gives_the_same_deliveries(write, text, options, start):
    found = je.read_deliveries(write(text), **options)
    assert ({day: n for day, n in enumerate(found.amounts) if n}, found.start_date) == (
        WEEKLY,
        start,
    )


def test_running_totals_of_several_areas_are_added_up_across_their_gaps(write):
    text = (
        "date,area,so far\n2031-01-06,N,2000\n2031-01-06,S,1000\n2031-01-13,N,3000\n"
        "2031-01-20,S,3000"
    )
    with pytest.raises(je.InputError, match="sum_over"):
        je.read_deliveries(write(text))
    assert je.read_deliveries(je.File(write(text), sum_over="area")).amounts[::7].tolist() == [
        *WEEKLY.values()
    ]


@pytest.mark.parametrize(
    "months", ["2031-11 2031-12", "2031M11 2031M12", "11/2031 12/2031", "Nov-2031 December-2031"]
)
def test_a_month_stands_for_its_first_day(write, months):
    found = je.read_deliveries(write("month,doses\n{},5\n{},7".format(*months.split())))
    assert (found.start_date, found.amounts[[0, 30]].tolist()) == (
        datetime.date(2031, 11, 1),
        [5, 7],
    )


def daily(*columns, header="date,doses"):
    lines = (
        f"2031-01-{day:02},{cell}\n" for column in columns for day, cell in enumerate(column, 1)
    )
    return f"{header}\n{''.join(lines)}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,doses\n2031-11,5\n2031-12,7", 'date_unit = "month"'),
        ("year,doses\n2031,5\n2032,7", "date"),
        (daily([1000] * 7 + [2500] * 7 + [4500] * 7), "cumulative = true"),
        (
            daily(
                *([f"{a},{n * k}" for n in (1, 1, 2, 2, 5)] for a, k in (("N", 1), ("S", 90))),
                header="date,area,doses",
            ),
            "cumulative",
        ),
        (daily(["sent,5"], ["given,4"], header="date,status,doses"), "status.*where = "),
        (
            daily(["N,5"], ["S,4"], ["Total,2"], header="date,area,doses"),
            "not the sum of the others",
        ),
    ],
)
def test_deliveries_that_leave_something_open_get_a_question(write, text, message):
    with pytest.raises(je.InputError, match=message):
        je.read_deliveries(write(text))


def test_a_total_under_another_name_is_noticed(write):
    text = daily(["N,5", "N,1"], ["S,4", "S,2"], ["Utopia,9", "Utopia,3"], header="date,area,doses")
    with pytest.warns(je.InputWarning, match="'Utopia' are the sum"):
        assert je.read_deliveries(write(text)).amounts.tolist() == [9, 3]
