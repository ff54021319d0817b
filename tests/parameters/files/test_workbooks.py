import logging
import zipfile

import openpyxl
import pytest
from openpyxl.styles import Font

from pypsa_learning import LearningError
from pypsa_learning.parameters.files import read_parameters


def book_of(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def saved(book, tmp_path, **replacements):
    """The workbook as a file, with its XML changed as other programs would have written it."""
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as source,
        zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            text = source.read(name).decode()
            for old, new in replacements.values():
                text = text.replace(old, new)
            target.writestr(name, text)
    return tmp_path / "book.xlsx"


def test_number_formats_state_units(tmp_path):
    header = ["name", "learning rate (%)", "floor", "initial_experience", "capital_cost (EUR/kW)"]
    book = book_of(header, ["solar", 0.07, 20, 160, 60])
    for cell, layout in {"B2": "0%", "C2": "0\\%", "D2": '#,##0" GW"', "E2": '0 "€"'}.items():
        book.active[cell].number_format = layout
    expected = {
        "learning_rate": 0.07,
        "floor": 0.2,
        "initial_experience": 16e4,
        "capital_cost": 6e4,
    }
    assert read_parameters(saved(book, tmp_path)).technologies == {"solar": expected}


def test_a_merged_cell_holds_for_all_that_it_covers(tmp_path):
    book = book_of(["World"], ["name", "unit", 2020], ["solar", "GW", 580], ["wind", None, 510])
    book.active.merge_cells("A1:C1")
    book.active.merge_cells("B3:B4")
    paths = read_parameters(saved(book, tmp_path)).rest_of_world
    assert paths == {"solar": {2020: 580e3}, "wind": {2020: 510e3}}


def test_a_sheets_name_may_state_the_unit(tmp_path):
    book = book_of(["year", "solar"], [2020, 580])
    book.active.title = "World (GW)"
    book.active["Z3000"].font = Font(bold=True)
    assert read_parameters(saved(book, tmp_path)).rest_of_world == {"solar": {2020: 580e3}}


def test_formulas_count_only_once_calculated(tmp_path):
    book = book_of(["name", "floor"], ["solar", "=1/5"])
    calculated = {"value": ("</f><v />", "</f><v>0.2</v>"), "short": ("</f><v/>", "</f><v>0.2</v>")}
    file = read_parameters(saved(book, tmp_path, **calculated))
    assert file.technologies == {"solar": {"floor": 0.2}}
    placeholder = {key: (old, "</f><v>0</v>") for key, (old, _) in calculated.items()}
    with pytest.raises(LearningError, match="formulas without a value, in 'B2'"):
        read_parameters(saved(book, tmp_path, **placeholder))


def test_skipped_sheets_are_named(tmp_path, caplog):
    book = book_of(["name", "floor"], ["solar", 0.2])
    book.create_sheet("About").append(["Made for the study"])
    book.copy_worksheet(book.active).sheet_state = "hidden"
    with caplog.at_level(logging.WARNING):
        assert read_parameters(saved(book, tmp_path)).technologies == {"solar": {"floor": 0.2}}
    assert "'About' has no parameters" in caplog.text
    assert "'Sheet Copy' is hidden" in caplog.text


def test_two_sheets_may_not_state_the_same(tmp_path):
    book = book_of(["name", "floor"], ["solar", 0.2])
    book.copy_worksheet(book.active)
    with pytest.raises(LearningError, match="repeats the floor of 'solar'"):
        read_parameters(saved(book, tmp_path))


def test_size_limits(tmp_path):
    book = book_of(["name", "floor"], ["solar", 0.2])
    with pytest.raises(LearningError, match="5 MB when unpacked"):
        read_parameters(saved(book, tmp_path, padded=("<sheetData>", "<sheetData>" + " " * 6**9)))
    for row in range(3, 20):
        book.active.cell(row, 16_000, 1)
    with pytest.raises(LearningError, match="200000 cells"):
        read_parameters(saved(book, tmp_path))
