"""Run the solver yourself: each round is a new process, and a CSV file carries the points.

    python examples/ask_tell.py beam   # writes beam/runs.csv
    (run your solver at each row, and fill in the column g; write nan for a run that failed)
    python examples/ask_tell.py beam   # reads the values, and writes the next rows

Without a folder, the script plays both parts in a temporary one.
"""

import argparse
import csv
import tempfile
from pathlib import Path

import torchrel as tr

INPUTS = tr.Inputs({"R": tr.LogNormal(mean=300, cov=0.1), "S": tr.Gumbel(mean=150, std=30)})
RUNS_A_ROUND = 4


def next_round(folder: Path) -> bool:
    """Tell the filled rows of the sheet, and write the open ones. Return whether it is done."""
    sheet = folder / "runs.csv"
    with tr.Study(INPUTS, directory=folder, seed=0) as study:
        filled = [row for row in read(sheet) if row["g"].strip()]
        study.tell(filled, [float(row["g"]) for row in filled])
        if not len(study.pending) and not study.done:
            study.ask(RUNS_A_ROUND)
        write(sheet, [[*point, ""] for point in study.pending.tolist()])
        if len(study.pending):
            print(f"Fill in g for the {len(study.pending)} rows of {sheet}")
            return False
        print(study.result())
        return True


def read(sheet: Path) -> list[dict[str, str]]:
    if not sheet.exists():
        return []
    with sheet.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, restval=""))


def write(sheet: Path, rows: list[list[object]]) -> None:
    with sheet.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([[*INPUTS.names, "g"], *rows])


def play_the_solver(sheet: Path) -> None:
    write(sheet, [[row["R"], row["S"], float(row["R"]) - float(row["S"])] for row in read(sheet)])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    if folder := parser.parse_args().folder:
        next_round(folder)
        return
    with tempfile.TemporaryDirectory() as scratch:
        while not next_round(Path(scratch)):
            play_the_solver(Path(scratch) / "runs.csv")


if __name__ == "__main__":
    main()
