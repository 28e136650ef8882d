"""The processor time of reading awkward tables, and of refusing oversized ones.

    python -m benchmarks.tables

The target is a time in proportion to the cells that are used. So the cases with few such cells
should take under a second, and a table that is told again little longer than it took at first.
"""

import argparse
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import openpyxl

import torchrel as tr
from torchrel.records.retold import classify_rows
from torchrel.records.run_table import read_runs
from torchrel.study.stored import reopen
from torchrel.tables.limits import LIMITS

INPUTS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=30)})

Case = tuple[str, Callable[[], object]]


def runs(count: int) -> list[list[float]]:
    return [[R, S, R - S] for R, S in INPUTS.sample(count).tolist()]


def save_csv(path: Path, header: str, count: int, digits: int = 17) -> Path:
    lines = (",".join(f"{value:.{digits}g}" for value in row) for row in runs(count))
    path.write_text("\n".join([header, *lines]), encoding="cp1252")
    return path


def refused(path: Path) -> None:
    try:
        read_runs(path, INPUTS)
    except ValueError:
        return
    raise AssertionError(f"{path.name} was not refused.")


def reading(folder: Path) -> Iterator[Case]:
    path = save_csv(folder / "runs.csv", "R,S,g", 20_000)
    yield "Read 20,000 runs from CSV", partial(read_runs, path, INPUTS)
    path = save_csv(folder / "lacking.csv", "R,Größe,g", 16_000)
    yield "Refuse a cp1252 file of 0.9 MB that lacks a column", partial(refused, path)

    book = openpyxl.Workbook()
    for row in [["R", "S", "g"], *runs(10)]:
        book.active.append(row)
    for row in range(1, 1001):
        book.active[f"XFD{row}"].number_format = "0.0"
    book.save(path := folder / "wide.xlsx")
    yield "Read 10 runs beside 1,000 formatted cells in XFD", partial(read_runs, path, INPUTS)

    book = openpyxl.Workbook(write_only=True)
    for title, count in (("long", 50_000), ("short", 10)):
        sheet = book.create_sheet(title)
        for k, row in enumerate([["R", "S", "g"], *runs(count)]):
            sheet.append([f"case {k}", *row])
    book.save(path := folder / "sheets.xlsx")
    read = partial(read_runs, path, INPUTS)
    yield "Read 10 runs by sheet=, beside a sheet of 50,000", partial(read, sheet="short")
    yield "Read that sheet of 50,000 runs", partial(read, sheet="long")


def refusing(folder: Path) -> Iterator[Case]:
    (path := folder / "cells.csv").write_bytes((b"1," * 1000 + b"\n") * 90_000)
    yield "Refuse a CSV file of 90 million cells", partial(refused, path)
    for size in (LIMITS["bytes"] - 10**6, 10**9):
        with zipfile.ZipFile(folder / "wide.xlsx") as source:
            parts = {name: source.read(name) for name in source.namelist()}
        with zipfile.ZipFile(path := folder / "inflating.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
            for name, content in parts.items():
                with book.open(name, "w") as part:
                    cells = [b"<c><v>1.5</v></c>" * 1000] * (size // 17_000)
                    part.writelines(cells if "sheet1" in name else [content])
        yield f"Refuse an xlsx file that inflates to {size // 10**6} MB", partial(refused, path)


def telling(folder: Path, count: int) -> Iterator[Case]:
    """What `torchrel tell` does with a table, without the fit that follows it."""
    tr.Study(INPUTS, directory=folder / "study", seed=0).close()

    def tell(path: Path, new: int) -> None:
        rows = loop.read(path)
        found = classify_rows(loop.ledger, rows)
        assert len(found.new) == new
        loop.tell(rows.take(found.new))

    with reopen(folder / "study") as loop:
        path = save_csv(folder / "told.csv", "R,S,g", count)
        yield f"Tell {count:,} runs", partial(tell, path, count)
        yield "Tell them again", partial(tell, path, 0)
        yield "Tell them again with 7 digits", partial(tell, save_csv(path, "R,S,g", count, 7), 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="the runs that are told again")
    rows = parser.parse_args().rows
    print("| Case | Seconds |\n| --- | ---: |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for cases in (reading(folder), refusing(folder), telling(folder, rows)):
            for title, work in cases:
                start = time.process_time()
                work()
                print(f"| {title} | {time.process_time() - start:.2f} |", flush=True)


if __name__ == "__main__":
    main()
