import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pypsa_learning import LearningError
from pypsa_learning.parameters.files.history_file import read_history

PLAIN = "year,cost,cumulative production\n2000,12.5,1500\n2001,,2500\n2003,9,4000.5\n"
EXPECTED = pd.DataFrame({0: [12.5, np.nan, 9], 1: [1500, 2500, 4000.5]}, [2000, 2001, 2003])


@pytest.fixture
def read(tmp_path):
    def read(content, cost=None, experience=None, **options):
        path = tmp_path / "history.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_history(path, {"cost": cost, "experience": experience}, **options)

    return read


def as_table(columns):
    return pd.concat(columns, axis=1, keys=[0, 1]).rename_axis(None).sort_index()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        "Modules, worldwide\n\nJahr;Price (€/W);Cum. shipments\n;EUR/W;MW\n2003e;9;4.000,5\n"
        "2001;#N/A;2.500\n2000;12,5;1.500\nTotal;21,5;8.000,5\nSource: ours, 2004\n",
        ",Entity,Year,Yearly production,Unit cost (2005 USD),Previous production\n"
        '0,World,2000,1000,$12.5,"1,500"\n1,World,2001,1500,NA,2500\n2,World,2003,7,$9,4000.5\n',
        "Our history\nYear,2000,2001,2003\nCost,12.5,,9\nExperience,1500,2500,4000.5\n",
    ],
    ids=["plain", "utf-16", "german", "pandas", "across"],
)
def test_a_history_however_it_was_saved(read, content):
    pd.testing.assert_frame_equal(as_table(read(content)), EXPECTED)


def test_columns_by_their_heading_or_a_part_of_it(read):
    content = "Preis netto;Preis;Menge (Stück)\n0,5;0,2000;1\n0,4;0,1900;2\n"
    cost, experience = read(content, "preis", "menge")
    assert (cost.name, cost.tolist(), experience.tolist()) == ("Preis", [0.2, 0.19], [1, 2])
    assert experience.index.tolist() == ["line 2, column 3", "line 3, column 3"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,cost,production\n2000,1,2\n", "Name the column with --experience"),
        ("price,cost,experience\n1,1,2\n", "'price', 'cost' could each be the unit cost"),
        ("year,cumulative cost\n2000,1\n", "cannot be both"),
        (PLAIN + "2004,low,5000\n", "line 5, column 2: 'low' is not a number"),
        (PLAIN + "2004,8,5,5000\n", "line 5, column 4: '5000' has no heading"),
        ("cost;experience\n9;1.500\n8;2.500\n", "could be 1.500 or 1500"),
        ("cost,experience\n9,900 MW\n8,2 GW\n", "mixes 'MW', 'GW'"),
        ("9,1\n8,2\n", "no history was found"),
    ],
)
def test_what_is_unclear_is_refused(read, content, message):
    with pytest.raises(LearningError, match=r"history\.csv: .*" + re.escape(message)):
        read(content)


def dated(times, heading="date"):
    return f"{heading};cost;experience\n" + "".join(
        f"{t};9.5;{i + 1}\n" for i, t in enumerate(times)
    )


DAYS = pd.to_datetime(["1998-12-31", "2003-02-01", "2015-03-04"])
MONTHS = pd.to_datetime(["1998-10-01", "2003-01-01", "2015-04-01"])
FORMS = "%d.%m.%Y|%d.%m.%y|%m/%d/%Y|%m/%d/%y|%d/%m/%Y %H:%M|%d-%m-%Y|%Y/%m/%d|%Y%m%d|%Y. %m. %d."
FORMS += "|%Y-%m-%dT%H:%M:%SZ|%d-%b-%y|%B %d, %Y|%A, %d %B %Y|%y-%m-%d"


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        *((DAYS.strftime(form), DAYS) for form in FORMS.split("|")),
        *(
            (MONTHS.strftime(form), MONTHS)
            for form in ("%m/%Y", "%Y-%m", "%m.%Y", "%b-%y", "%YM%m")
        ),
        (["31. Dezember 1998", "1er février 2003", "4 de marzo de 2015"], DAYS),
        (["1998年12月31日", "2003年2月1日", "2015年3月4日"], DAYS),
        (["36160", "37653", "42067"], DAYS),
        (["Q4 1998", "2003Q1", "2015-Q2"], MONTHS),
        (["1999/00", "2010/11", "2014/2015"], [1999, 2010, 2014]),
        (["FY1999", "2010*", "2014e"], [1999, 2010, 2014]),
    ],
    ids=lambda times: str(times[0]),
)
def test_dates_as_people_type_them(read, times, expected):
    assert read(dated(times))[0].index.tolist() == list(expected)


def test_dates_across_the_page_or_behind_numbers_that_look_like_years(read):
    across = "when,12/31/1998,2/1/2003,3/4/2015\ncost,3,2,1\nexperience,1,2,3\n"
    behind = "sold,date,cost,experience\n" + "".join(f"2000,{day:%d.%m.%Y},1,2\n" for day in DAYS)
    assert read(across)[0].index.tolist() == read(behind)[0].index.tolist() == list(DAYS)
    assert read(dated([1, 2, 3], "period"))[0].index.name is None


def test_the_order_of_day_and_month_is_never_guessed(read):
    history = dated(["01/02/2015", "01/03/2015"])
    with pytest.raises(
        LearningError, match=r"2015-01-02 or 2015-02-01.*--dates day-first or month"
    ):
        read(history)
    assert read(history, dates="day-first")[0].index.month.tolist() == [2, 3]
    assert read(history, dates="month-first")[0].index.day.tolist() == [2, 3]


@pytest.mark.parametrize("odd", ["12/31/2016", "30/02/2016", "soon", "", "2016"])
def test_a_date_that_cannot_be_read_does_not_turn_the_rows_into_steps(read, odd):
    with pytest.raises(LearningError, match=f"line 4, column 1: '{odd}'"):
        read(dated(["31/12/2014", "31/12/2015", odd], "as of"))


def test_a_workbook_with_dates_and_several_sheets(tmp_path):
    book, path, headings = (
        openpyxl.Workbook(),
        tmp_path / "a.xlsx",
        dict.fromkeys(("cost", "experience")),
    )
    book.active.append(["About this workbook"])
    for title, cost in (("solar", 9), ("wind", 5)):
        sheet = book.create_sheet(title)
        sheet.append(["date", "cost", "experience"])
        sheet.append([datetime.date(2020, 12, 31), cost, 100])
    book.save(path)
    with pytest.raises(LearningError, match="'solar', 'wind' each have a table"):
        read_history(path, headings)
    cost, _ = read_history(path, headings, sheet="Wind")
    assert cost.to_dict() == {pd.Timestamp("2020-12-31"): 5}


def test_real_histories_are_read_as_pandas_reads_them(shared_data):
    for path in sorted((shared_data / "history").glob("*.csv")):
        table = pd.read_csv(path, index_col=1)
        cost, experience = read_history(path, dict.fromkeys(("cost", "experience")))
        pd.testing.assert_series_equal(cost, table.iloc[:, 0], check_dtype=False)
        pd.testing.assert_series_equal(experience, table.iloc[:, -1], check_dtype=False)
