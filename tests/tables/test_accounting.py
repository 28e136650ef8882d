"""Untidy tables give the clean result, and every stray number is named or the table refused."""

import random
import warnings

import pytest

import torchrel as tr
from tests.tables.workbooks import save_workbook

VARIABLES = {
    "R": tr.LogNormal(mean=300, std=30),
    "Q": tr.LogNormal(mean=250, std=30),
    "S": tr.Normal(mean=180, std=12.5),
    "T": tr.Normal(mean=20, std=12.5),
}
INPUTS = [["name", "distribution", "mean", "std"]]
INPUTS += [[name, type(v).__name__, v.mean, v.std] for name, v in VARIABLES.items()]
RS = tr.Inputs({name: VARIABLES[name] for name in "RS"})
RUNS = [["R", "S", "g"], [290, 170, 120], [290, 181.5, 108.5], [315, 181.5, 133.5], [280, 160, 120]]
NOTES = ['"', '"', '"', 'a 6" pipe', '"roughly', 'the "old" one', None, None, "see above"]


def untidy(clean, draw):
    """The table with strays, the merges of equal cells, and the words that a warning must hold."""
    rows, named, merges = [list(row) for row in clean], [], []
    for k in range(draw.randint(0, 3)):
        is_numeric = draw.random() < 0.5
        cells = [draw.random() + 5 if is_numeric else draw.choice(NOTES) for _ in rows[1:]]
        if is_numeric and draw.random() < 0.5:
            cells[1:] = [None] * (len(cells) - 1)
        position = draw.randint(0, len(rows[0]))
        for row, cell in zip(rows, [f"extra{k}", *cells], strict=True):
            row.insert(position, cell)
        named += [f"extra{k}"] * is_numeric
    width, numbers = len(rows[0]), iter(range(7001, 8000))

    def stray(*cells):
        named.append(str(number := next(numbers)))
        cells = [number if cell is ... else cell for cell in cells]
        start = draw.randint(0, width - len(cells))
        return [None] * start + cells + [None] * (width - start - len(cells))

    for _ in range(draw.randint(0, 2)):
        blank, note = [None] * width, ["Checked"] + [None] * (width - 1)
        rows.insert(draw.randint(2, len(rows)), draw.choice([blank, note, list(rows[0])]))
    if draw.random() < 0.2:
        rows.insert(draw.randint(1, len(rows)), stray(...))
    for _ in range(draw.randint(0, 2)):
        head = draw.choice([[], [["Further values"]], [["item", "size", "source"]]])
        rows += [[], *head, stray("span", ...), stray("width", ...)]
    if draw.random() < 0.3:
        rows = [["Bridge"], stray("revision", ...), [], *rows]
    for i in range(1, len(rows)):
        for j, (above, cell) in enumerate(zip(rows[i - 1], rows[i], strict=False)):
            is_shared = cell is not None and cell == above and rows[i] != rows[i - 1]
            if is_shared and cell not in NOTES and draw.random() < 0.7:
                merges.append(f"{'ABCDEFG'[j]}{i}:{'ABCDEFG'[j]}{i + 1}")
    return rows, merges, named


def save(folder, rows, merges, draw):
    if draw.random() < 0.4:
        return save_workbook(folder / "table.xlsx", rows, merges)
    separator = draw.choice(",;\t")
    lines = (separator.join("" if cell is None else str(cell) for cell in row) for row in rows)
    (folder / "table.csv").write_text("\n".join(lines))
    return folder / "table.csv"


def read_inputs(path):
    return dict(tr.Inputs.from_table(path).variables)


def read_runs(path):
    study = tr.Study(RS, seed=0)
    study.tell(path)
    return [[*x, y] for x, y in zip(*(part.tolist() for part in study.data), strict=True)]


@pytest.mark.parametrize(
    ("clean", "read", "expected"), [(INPUTS, read_inputs, VARIABLES), (RUNS, read_runs, RUNS[1:])]
)
def test_no_stray_cell_changes_the_result_or_goes_unnamed(tmp_path, clean, read, expected):
    endings = {"clean": 0, "warned": 0, "refused": 0}
    for seed in range(200):
        draw = random.Random(seed)
        rows, merges, named = untidy(clean, draw)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = read(save(tmp_path, rows, merges, draw))
            except ValueError as error:
                assert named and ", row " in str(error), (seed, rows)
                endings["refused"] += 1
                continue
        assert result == expected, (seed, rows)
        assert len(caught) == bool(named), (seed, rows)
        assert all(word in str(caught[0].message) for word in named), (seed, rows)
        endings["warned" if named else "clean"] += 1
    # A reader that refused everything would meet the checks above. A refusal is right only for
    # a stray number among the rows of data, which a fifth of the tables have.
    assert endings["clean"] > 10 and endings["refused"] < 60, endings
