import csv

import polars as pl

from torchfleet.support.spreadsheet import write_csv


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", " @SUM(A1)", "-2+3", "+x", "\tx", 'a=b,"c"']
    write_csv(tmp_path / "t.csv", pl.DataFrame({"=zone": names, "profit": -1.5}))
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[0] == ["'=zone", "profit"]
    assert rows[1:] == [["'" + name, "-1.5"] for name in names[:-1]] + [[names[-1], "-1.5"]]
