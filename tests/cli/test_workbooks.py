"""What a workbook holds beyond CSV: durations, merged cells, formulas and formatted empty cells."""

import tracemalloc
from datetime import timedelta

import openpyxl
import pandas as pd
import pytest

from torch_sdarl.design import memory
from torch_sdarl.readers import read
from torch_sdarl.tables import limits

ROWS = [["a", "b", "y"], *([row % 5, row % 3, 2.5 * (row % 5)] for row in range(20))]


@pytest.fixture
def sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sheet = openpyxl.Workbook().active
    for row in ROWS:
        sheet.append(row)
    return sheet


def saved(sheet):
    sheet.parent.save("data.xlsx")
    return "data.xlsx"


def test_a_duration_is_days(sheet):
    for row in range(20):
        sheet.cell(row + 2, 1, timedelta(hours=6 * row))
    assert read(saved(sheet)).values(0).tolist() == [row / 4 for row in range(20)]


def test_merged_cells_hold_their_value_but_a_title_stays_one(sheet):
    sheet.insert_rows(1)
    sheet["A1"] = "Results"
    for area in ("A1:C1", "A4:A6", "A7:B7"):
        sheet.merge_cells(area)
    table = read(saved(sheet))
    assert table.names == ["a", "b", "y"]
    assert table.matrix[:5, :2].tolist() == [[0, 0], [1, 1], [1, 2], [1, 0], [4, 4]]


def test_the_levels_of_an_index_are_merged_cells(tmp_path):
    index = pd.MultiIndex.from_product([["u", "v"], range(3)], names=["g", "i"])
    pd.DataFrame({"y": range(6)}, index).to_excel(tmp_path / "data.xlsx")
    assert read(tmp_path / "data.xlsx").text[0].tolist() == list("uuuvvv")


def test_an_uncomputed_formula_is_named_unless_it_is_dropped(sheet, run):
    sheet["B9"] = "=A9*2"
    message = run("fit", saved(sheet), "--missing drop").error
    assert "'b' has formulas without a saved result" in message
    assert "line 9" in message
    result = run("fit data.xlsx --drop b --loss squared --sparsity 1 --json").json
    assert result["coef"] == pytest.approx([2.5])


def test_a_far_empty_cell_costs_nothing(sheet):
    sheet["XFD5000"].number_format = "0.00"
    path = saved(sheet)
    tracemalloc.start()
    table = read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert table.matrix.tolist() == ROWS[1:]
    assert peak < 5e6


def test_a_workbook_has_the_memory_limit(sheet, monkeypatch):
    monkeypatch.setattr(limits, "SMALL", 0)
    monkeypatch.setattr(memory, "_control_groups", lambda: [5000])
    with pytest.raises(ValueError, match="5 kB of memory"):
        read(saved(sheet))
