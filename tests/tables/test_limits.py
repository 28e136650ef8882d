"""Oversized tables are refused at their real limits, in a process with little memory and time."""

import subprocess
import sys
import zipfile

import pandas as pd
import pytest

import torchrel as tr
from tests.tables.workbooks import SHEET, save_workbook
from torchrel.tables.limits import LIMITS

HEADER = b"name,distribution,mean,std\n"
# Reading any of these files in full would take several times the memory or the time allowed.
CAPPED = """
import resource, sys, time
import psutil
from torchrel import Inputs

memory = psutil.Process().memory_info().vms + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
seconds = int(time.process_time()) + 20
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
for path in sys.argv[1:]:
    try:
        print(Inputs.from_table(path))
    except ValueError as error:
        print(error)
"""


def inflating_workbook(path, part, piece, count):
    """A small file, in which one part unpacks to `count` thousand times `piece`."""
    with zipfile.ZipFile(save_workbook(path, [["name"]])) as archive:
        parts = {name: archive.read(name) for name in archive.namelist() if name != part}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
        with archive.open(part, "w") as file:
            for _ in range(count):
                file.write(piece * 1000)
    assert path.stat().st_size < 3_000_000


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces a cap on memory.")
def test_each_limit_is_enforced_before_the_cells_are_read(tmp_path):
    with open(tmp_path / "bytes.csv", "wb") as file:
        file.truncate(50 * LIMITS["bytes"])
    (tmp_path / "rows.csv").write_bytes(HEADER + b"a,N,1,1\n" * LIMITS["rows"])
    (tmp_path / "cells.csv").write_bytes(HEADER + (b"1," * 10_000 + b"\n") * 1001)
    (tmp_path / "columns.csv").write_bytes(b"1 " * (LIMITS["columns"] + 1))
    (tmp_path / "characters.csv").write_bytes(b"x" * LIMITS["characters in a line"])
    inflating_workbook(tmp_path / "bytes.xlsx", SHEET, b" " * 1000, 201)
    inflating_workbook(tmp_path / "bytes.styles.xlsx", "xl/styles.xml", b" " * 1000, 201)
    inflating_workbook(tmp_path / "cells.xlsx", SHEET, b"<c><v>1</v></c>", 10_001)
    paths = sorted(tmp_path.iterdir())
    command = [sys.executable, "-c", CAPPED, *map(str, paths)]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    for path, message in zip(paths, finished.stdout.splitlines(), strict=True):
        what = path.name.partition(".")[0]
        assert f"000 {what}" in message and "the limit" in message and path.name in message


def test_a_dataframe_has_the_limit_on_rows_too():
    with pytest.raises(ValueError, match="200,000 rows in the DataFrame"):
        tr.Inputs.from_table(pd.DataFrame({"name": range(LIMITS["rows"] + 1)}))


def test_the_empty_rows_that_a_spreadsheet_writes_below_a_table_do_not_count(tmp_path):
    (tmp_path / "inputs.csv").write_bytes(HEADER + b"a,N,1,1\n" + b",,,\r\n" * 1_048_574)
    assert tr.Inputs.from_table(tmp_path / "inputs.csv").names == ("a",)
