"""What the command reads from tables, and writes for spreadsheets."""

import re
from pathlib import Path

import numpy as np

import torchrel as tr
from tests.bookkeeping import records


def test_in_a_system_a_column_beside_the_numbered_margins_is_a_margin(cli):
    cli("new beam inputs.csv --system series")
    Path("runs.csv").write_text("R,S,g1,g2,buckling\n300,180,120,50,-4\n")
    assert not cli("tell beam runs.csv").err
    assert records(Path("beam"), "tell")[0]["y"] == {"g1": 120, "g2": 50, "buckling": -4}


def test_tell_names_what_it_left_out_and_ask_does_not_overwrite_such_rows(cli):
    cli("new beam inputs.csv")
    Path("runs.csv").write_text("R,S,g,buckling\n300,180,120,-4\n\nS,R,g\n170,290,120\n")
    said = cli("tell beam runs.csv").said
    assert said.count("Warning") == 1 and "column 'buckling'; rows 4 to 5" in said
    assert "Tell it first" in cli("ask beam -o runs.csv", expect=1).said


def test_new_names_what_it_left_out(cli):
    Path("inputs.csv").write_text("name,type,mean,std,bias\nR,normal,300,30,1.1\n")
    assert "column 'bias'" in cli("new beam inputs.csv").said


def test_asked_points_survive_a_spreadsheet_that_saves_three_digits_of_an_exponent(cli):
    def saved(cell):
        return f"{float(cell):.2E}" if "e" in cell else f"{float(cell):.15g}"

    Path("inputs.csv").write_text("name,type,mean,cov\nI,N,1.05e-5,2 %\nE,N,2.1e17,1 %\n")
    cli("new beam inputs.csv")
    header, *lines = cli("ask beam").out.splitlines()
    rows = [",".join(map(saved, line.split(","))) + ",1" for line in lines]
    Path("runs.csv").write_text("\n".join([header + ",g", *rows]))
    cli("tell beam runs.csv")
    events = (records(Path("beam"), kind) for kind in ("ask", "tell"))
    asked, told = ([list(event["x"].values()) for event in each] for each in events)
    np.testing.assert_allclose(told, asked, rtol=1e-14)


def test_units_stay_with_a_study_and_reach_its_report(cli):
    Path("inputs.csv").write_text(
        "name,type,mean,std,shift,unit\nR,logn,300,30,100,<MPa>\nS,gumbel,150,30,,\nL,,2.5,,,m\n"
    )
    cli("new beam inputs.csv")
    cli("report beam")
    cells = " ".join(
        re.findall("<t[dh][^>]*>(.*?)</t[dh]>", Path("report.html").read_text("utf-8"))
    )
    assert re.search(r"R scipy.stats.lognorm\(.*loc=100.*\) &lt;MPa&gt; 300 30 ", cells)
    assert "Constant Unit Value L m 2.5" in cells
    with tr.Study.load("beam") as study:
        assert study.inputs.units == {"R": "<MPa>", "L": "m"}
    for units in (None, {"R": "N/mm²"}):
        tr.Study(tr.Inputs(study.inputs.variables, units=units), directory="beam").close()
