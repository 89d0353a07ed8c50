import csv
import io

import numpy as np
import pandas as pd
import pytest

from tbjax.errors import InputError
from tbjax.io.tables import write_csv


def written(frame):
    stream = io.StringIO()
    write_csv(stream, frame)
    return stream.getvalue()


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t1", "\r=1", "-1+1"])
def test_formulas_stay_text(text):
    rows = csv.reader(io.StringIO(written(pd.DataFrame({text: [text]})), newline=""))
    assert list(rows) == [["'" + text]] * 2


def test_numbers_stay_numbers_and_text_stays_whole():
    frame = pd.DataFrame({"x": [-0.1 - 0.2, np.nan], "n": [-3, 4], "y": ['a;=1 "b"', -2.5]})
    assert written(frame) == 'x,n,y\n-0.30000000000000004,-3,"a;=1 ""b"""\n,4,-2.5\n'
    assert written(frame.set_index("n")[["y"]]).splitlines()[::2] == ["n,y", "4,-2.5"]


def test_files_are_whole_or_absent(tmp_path):
    frame = pd.DataFrame({"name": ["São Paulo"]})
    write_csv(tmp_path / "a.csv", frame)
    assert (tmp_path / "a.csv").read_bytes() == "name\nSão Paulo\n".encode()
    (tmp_path / "folder").mkdir()
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(tmp_path / "folder", frame)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "folder"]
