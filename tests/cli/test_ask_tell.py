import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.bookkeeping import records


def rows(text, separator=","):
    return list(
        csv.reader(io.StringIO(text.removeprefix("\ufeff"), newline=""), delimiter=separator)
    )


def solved(text):
    return [[R, S, R - S] for R, S, _ in np.array(rows(text)[1:], dtype=float).tolist()]


def save(table, digits=None, name="runs.csv"):
    """As a German spreadsheet does, with the digits that it shows."""

    def cell(value):
        return "" if value is None else repr(value) if digits is None else f"{value:.{digits}f}"

    lines = ["R [kN];S [kN];g", *(";".join(map(cell, row)).replace(".", ",") for row in table)]
    Path(name).write_bytes("\r\n".join([*lines, ""]).encode("cp1252"))


def counts(directory="beam"):
    with tr.Study.load(directory) as study:
        y = study.data[1]
        return len(y), int(y.isnan().sum()), len(study.pending)


@pytest.fixture
def asked(cli):
    cli("new beam inputs.csv --seed 0")
    return solved(cli("ask beam -n 4").out)


@pytest.mark.parametrize("digits", [3, 1])
def test_a_whole_study_runs_through_one_growing_german_spreadsheet(cli, digits):
    cli("new beam inputs.csv --seed 0 --rtol 0.1")
    table = []
    while not json.loads(cli("status beam --json").out)["done"]:
        cli("ask beam -n 6 --decimal comma -o next.csv")
        header, *points = rows(Path("next.csv").read_text(encoding="utf-8"), ";")
        assert header == ["R", "S", "γ"]
        for R, S, _ in ([float(cell.replace(",", ".")) for cell in row] for row in points):
            table.append([R, S, R - S])
        Path("next.csv").unlink()
        save(table, digits)
        told = cli("tell beam runs.csv")
        assert not told.err and len(table) < 60
    assert counts() == (len(table), 0, 0)
    assert "Finished: converged" in told.said
    pf = json.loads(cli("status beam --json").out)["pf"]
    assert pf == pytest.approx(stats.norm.cdf(-119.5 / 50), rel=0.1)
    assert rows(cli("ask beam", expect=3).out) == [["R", "S", "γ"]]


def test_asked_points_have_every_bit_and_can_be_had_again(cli, asked):
    stored = [[event["x"]["R"], event["x"]["S"]] for event in records(Path("beam"), "ask")]
    assert [row[:2] for row in asked] == stored
    more = cli("ask beam -n 1")
    assert "4 earlier points still pending" in more.said
    assert solved(cli("ask beam --pending").out) == asked + solved(more.out)


def test_telling_again_adds_nothing_even_with_fewer_digits(cli, asked):
    for digits in (None, None, 4, 0):
        save(asked, digits)
        said = cli("tell beam runs.csv").said
        assert counts() == (4, 0, 0)
    assert "0 new runs, 4 told before" in said
    assert "No point is pending" in cli("ask beam --pending", expect=3).said


def test_a_later_value_takes_the_place_of_an_empty_cell(cli, asked):
    save([*asked[:3], [*asked[3][:2], None]], name="early.csv")
    cli("tell beam early.csv --partial")
    assert counts() == (3, 0, 1)
    assert "no value in rows 5 of the file" in cli("tell beam early.csv").said
    assert counts() == (4, 1, 0)
    save(asked, 2)
    cli("tell beam runs.csv early.csv")
    assert counts() == (4, 0, 0)


def test_another_value_for_a_told_point_is_kept_with_a_warning(cli, asked):
    save([*asked, [*asked[0][:2], 7.5]])
    assert "another value" in cli("tell beam runs.csv").err
    assert counts() == (5, 0, 0)


def test_a_point_that_is_asked_again_as_a_check_needs_a_row_of_its_own(cli, asked):
    save(asked)
    cli("tell beam runs.csv")
    with tr.Study.load("beam") as study:
        study._loop.ledger.ask(study.data[0][:1].numpy())
    cli("tell beam runs.csv")
    assert counts() == (4, 0, 1)
    save(asked[:1])
    cli("tell beam runs.csv")
    assert counts() == (5, 0, 0)


def test_a_table_can_come_through_a_pipe(cli, asked, monkeypatch):
    save(asked)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("runs.csv").read_bytes())))
    assert "standard input: 4 new runs" in cli("tell beam -").said


def test_a_doubtful_decimal_mark_is_not_guessed_without_asked_points(cli):
    cli("new beam inputs.csv")
    save([[301.234, 150.111, 151.123]], 3)
    assert "--decimal comma" in cli("tell beam runs.csv", expect=1).said
    cli("tell beam runs.csv --decimal comma")
    assert records(Path("beam"), "tell")[0]["y"] == {"g": 151.123}


def test_bad_rows_are_refused_by_their_place_and_nothing_is_recorded(cli, asked):
    save([[1000 * value for value in row] for row in asked], 1)
    assert "Check the units" in cli("tell beam runs.csv", expect=1).said
    Path("runs.csv").write_text("R,S,γ,g\n300,200,1.1,100\n310,200,1.5,110\n", encoding="utf-8")
    assert "row 3: γ = 1.5 is not its constant" in cli("tell beam runs.csv", expect=1).said
    assert counts() == (0, 0, 4)


def test_ask_never_overwrites_runs_that_were_not_told(cli, asked):
    save(asked)
    before = Path("runs.csv").read_bytes()
    assert "Tell it first" in cli("ask beam -o runs.csv", expect=1).said
    assert Path("runs.csv").read_bytes() == before and counts() == (0, 0, 4)
    cli("tell beam runs.csv")
    cli("ask beam -n 2 -o runs.csv")
    assert len(solved(Path("runs.csv").read_text(encoding="utf-8"))) == 2


def test_text_stays_text_in_a_spreadsheet_and_comes_back(cli):
    words = ["=1+1", "+a", "-", "@b", "\tc", "\rd  e", "1-2", "'=f", "g;=h", 'sand "B"']
    soil = tr.Discrete(dict.fromkeys(words, 0.1))
    normal = tr.Normal(mean=-1, std=1)
    inputs = tr.Inputs({"=soil": soil, "-x": normal, "x": normal, "#n": normal, "g": 9.81})
    with tr.Study(inputs, directory="dam", seed=0) as study:
        study._loop.ledger.ask(np.array([[k, -0.1 * k, k, 0, 9.81] for k in range(10)]))
        asked = study.pending
    header, *points = rows(cli("ask dam --pending").out)
    assert header == ["'=soil", "'-x", "x", "#n", "g"]
    assert [row[0] for row in points] == ["'" + word for word in words[:8]] + words[8:]
    with open("runs.csv", "w", newline="") as file:
        csv.writer(file).writerows([[*header, "margin"], *([*row, 1.5] for row in points)])
    cli("tell dam runs.csv")
    with tr.Study.load("dam") as study:
        assert study.data[0].equal(asked) and not len(study.pending)


def test_a_field_comes_with_its_values_and_those_are_not_taken_for_margins(cli):
    field = tr.RandomField([0, 1, 2], tr.LogNormal(mean=30, cov=0.2), length=50.0, terms=2)
    inputs = tr.Inputs({"E": field})
    tr.Study(inputs, directory="slab", system="series").close()
    header, *points = rows(cli("ask slab -n 3").out)
    assert header == ["E_term1", "E_term2", "E[0]", "E[1]", "E[2]"]
    table = np.array(points, dtype=float)
    np.testing.assert_allclose(table[:, 2:], inputs.arguments(table[:, :2])["E"])
    lines = [[*header, "sag", "crack"], *([*row, row[2], row[4]] for row in points)]
    Path("runs.csv").write_text("\n".join(map(",".join, lines)))
    cli("tell slab runs.csv")
    assert list(records(Path("slab"), "tell")[0]["y"]) == ["sag", "crack"]


def test_a_spent_budget_names_the_command_that_raises_it(cli, asked):
    cli("set beam --max-calls 4")
    assert "use up the budget" in cli("ask beam", expect=1).said
    save(asked)
    cli("tell beam runs.csv")
    assert "torchrel set beam --max-calls 8" in cli("ask beam", expect=3).said
    cli("set beam --max-calls 6")
    assert len(solved(cli("ask beam -n 5").out)) == 2


def test_a_quantile_of_a_response_is_found_by_ask_and_tell(cli):
    cli("new beam inputs.csv --exceedance 1e-3 --side lower --rtol 0.3 --seed 0")
    cli("set beam --target-beta 3", expect=1)
    lines = (",".join(map(repr, row)) for row in solved(cli("ask beam").out))
    Path("runs.csv").write_text("\n".join(["R,S,response", *lines]))
    cli("tell beam runs.csv")
    said = cli("status beam").said
    assert "Budget 10 of 1000 calls" in said
    level = float(said.partition("0.001")[2].split()[0])
    assert level == pytest.approx(stats.norm.ppf(1e-3, 119.5, 50), abs=3)


def test_new_takes_the_options_of_a_study(cli):
    options = "--cut-set a b --cut-set c --noise aleatory --on-error failure --bounds S 0 none"
    cli(f"new beam inputs.csv --correlation R S -0.3 --seed 5 --target-beta 3.8 {options}")
    cli("set beam --bounds R none 900 --noise none")
    with tr.Study.load("beam") as study:
        assert study.inputs.correlation == {("R", "S"): -0.3}
        assert study.inputs.variables["S"] == tr.Normal(mean=180.5, std=40)
    stored = records(Path("beam"), "options")[-1]["options"]
    assert stored["bounds"] == {"R": [None, 900], "S": [0, None]}
    assert (stored["system"], stored["on_error"]) == ([["a", "b"], ["c"]], "failure")
    assert (stored["seed"], stored["noise"], stored["target_beta"]) == (5, None, 3.8)
    assert "holds a study already" in cli("new beam inputs.csv", expect=1).said


def test_a_run_can_be_told_by_its_number_alone(cli):
    cli("new beam inputs.csv --seed 0")
    header, *asked = rows(cli("ask beam -n 3 --number").out)
    assert header == ["run", "R", "S", "γ"] and [row[0] for row in asked] == ["1", "2", "3"]
    Path("runs.csv").write_text("Run;g\n3;30,5\n1;\n")
    assert "2 new runs" in cli("tell beam runs.csv").said
    assert rows(cli("ask beam --pending --number").out)[1:] == [asked[1]]
    Path("runs.csv").write_text("run,g\n1,10.5\n2,>20\n3,30.5\n")
    assert "1 in place of one without a value, 1 told before" in cli("tell beam runs.csv").said
    with tr.Study.load("beam") as study:
        told = dict(zip(study.data[0][:, 0].tolist(), study.data[1], strict=True))
    assert [told[float(row[1])] for row in asked] == [10.5, tr.AtLeast(20), 30.5]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("run,g\n2,5\n4,6\n", "run 4 was never asked"),
        ("run,g\n2,5\n2,6\n", "run 2 is there twice"),
        ("run,g\n2,5\n1,6\n", "run 1 was told before with another value"),
        ("run,R,g\n2,300,5\n", "there is no column 'S'"),
    ],
)
def test_a_number_that_may_stand_for_another_run_is_refused(cli, table, words):
    cli("new beam inputs.csv --seed 0")
    cli("ask beam -n 3")
    Path("runs.csv").write_text("run,g\n1,1.5\n")
    cli("tell beam runs.csv")
    Path("runs.csv").write_text(table)
    assert words in cli("tell beam runs.csv", expect=1).said
    assert counts() == (1, 0, 2)
