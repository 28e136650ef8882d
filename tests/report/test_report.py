import base64
import re
import sys
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchrel as tr
from tests import analyses, answers
from tests.truth import nearly_always
from torchrel.report import runs
from torchrel.report.figures import Figures
from torchrel.results.answer import Checks, record_of

MESSAGE = "</td><script>alert('x')</script> *ERROR\n  in element 7\x1b[0m"


class Page(HTMLParser):
    """A report as a reader meets it: its elements, its text and its tables' rows."""

    def __init__(self, path):
        super().__init__()
        self.elements, self.rows, self.text, self._open = [], [], "", []
        self.feed(path.read_text(encoding="utf-8"))
        assert not self._open

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))
        self._open += [name] * (name not in ("meta", "img"))
        self.text += " " * (name != "span")
        if name == "tr":
            self.rows.append([])
        elif name in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, name):
        assert self._open.pop() == name

    def handle_data(self, data):
        self.text += data * ("style" not in self._open)
        if {"td", "th"} & set(self._open):
            self.rows[-1][-1] += data

    def row(self, label):
        return next(row[1:] for row in self.rows if row[0] == label)

    def runs(self):
        """The columns of all tables of runs, by name."""
        columns, header = {}, None
        for row in self.rows:
            if row[0] == "Run":
                header = row
            elif header and row[0]:
                for name, cell in zip(header[1:], row[1:], strict=True):
                    columns.setdefault(name, []).append(cell)
        return columns

    def plot_texts(self):
        sources = (attributes["src"] for name, attributes in self.elements if name == "img")
        images = (ElementTree.fromstring(base64.b64decode(s.partition(",")[2])) for s in sources)
        return {text.text for image in images for text in image.findall(".//{*}text")}


def with_record(answer, **changes):
    return replace(answer, _record=replace(record_of(answer), **changes))


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Writes a report and reads it. Plots take most of the time, so they come on request."""

    def read(answer, plots=False, **options):
        with monkeypatch.context() as patch:
            if not plots:
                patch.setitem(sys.modules, "matplotlib.figure", None)
            return Page(answer.report(tmp_path / "report.html", **options))

    return read


@cache
def unfinished():
    """Words, a field and a failed run, with too few runs for an estimate."""
    variables = {
        "soil": tr.Discrete({"sand": 0.7, "<clay>": 0.3}),
        "E": tr.RandomField(np.arange(5), tr.Normal(mean=30, std=3), length=3, terms=2),
        "wind": tr.Gumbel(mean=20, std=4),
        "wave": tr.Normal(mean=1e6, std=1),
        "T": tr.Normal(mean=lambda wind: wind / 2, std=1),
    }

    def g(soil, **_):
        if soil != "sand":
            raise RuntimeError(MESSAGE)
        return 1.0

    inputs = tr.Inputs(variables, copula=tr.Copula("clayton", ["wind", "wave"], tau=0.4))
    return analyses.quietly(g, inputs, max_calls=8)


def test_a_page_has_the_answer_and_what_repeats_it(read):
    result = analyses.linear()
    page = read(with_record(result, fingerprint="f00d"), characteristic={"R": 250})
    assert float(*page.row("Failure probability")) == pytest.approx(result.pf, rel=1e-3)
    assert page.row("Model's fingerprint") == ["f00d"]
    assert (page.row("Seed"), page.row("torchrel")) == (["0"], [tr.__version__])
    assert (page.row("rtol"), page.row("dead")) == (["0.05"], ["50"])
    assert page.row("R, S") == ["Pearson correlation 0.3"]
    declared, at_mode, _ = (row[1:] for row in page.rows if row[0] == "R")
    assert list(map(float, declared[1:])) == pytest.approx([300, 30, 250.654, 349.346])
    design = 300 - 30 * 24 * 100 / 940
    expected = [24 / 940**0.5, design, design / 250, 250, 250 / design]
    assert list(map(float, at_mode)) == pytest.approx(expected, abs=0.01, rel=1e-3)


def test_each_mode_has_its_first_order_pf_beside_its_part_of_the_whole(read):
    result = analyses.series()
    page = read(result)
    assert page.row("Failure mode")[-2:] == ["First-order Pf", "This study's Pf"]
    first_order, ours = np.array([page.row(mode)[-2:] for mode in "12"], float).T
    np.testing.assert_allclose(first_order, norm.sf([2.5, 2.8]), rtol=0.05)
    np.testing.assert_allclose(ours, norm.sf([2.5, 2.8]), rtol=0.2)
    assert ours.sum() == pytest.approx(result.pf, rel=0.005)


def test_medians_that_fail_have_no_first_order_pf(read):
    X = torch.cartesian_prod(*[torch.linspace(-3, 3, 4)] * 2)
    first_order, ours = read(analyses.from_data(X, -1 - X[:, 0])).row("1")[-2:]
    assert (first_order, float(ours)) == ("none", pytest.approx(norm.cdf(1), abs=0.05))


def test_a_number_with_an_exponent_cannot_break_at_the_end_of_a_line(tmp_path, read):
    low, high = analyses.linear().interval
    assert f"is {low:.3e} to {high:.3e}." in read(analyses.linear()).text
    assert f'<span class="number">{low:.3e}</span>' in (tmp_path / "report.html").read_text("utf-8")


def test_units_stand_wherever_values_of_inputs_do(read):
    inputs = tr.Inputs(analyses.PLANE.variables, units={"x1": "<kN>"})
    X = torch.cartesian_prod(*[torch.linspace(-4, 4, 4)] * 2)
    data = X, 3 - X[:, 0] - 0.5 * X[:, 1]
    page = read(analyses.quietly(lambda x1, x2: None, inputs, data=data, max_calls=16), plots=True)
    # The inputs, the design values and the sensitivities.
    assert ["<kN>" in row for row in page.rows if row[0] == "x1"] == [True] * 3
    assert {"x1 [<kN>]", "x2"} <= page.runs().keys() & page.plot_texts()


def test_every_run_is_listed_with_its_origin_and_outcome(read):
    result = analyses.crashing()
    listed = read(result).runs()
    np.testing.assert_allclose(np.array([listed["x1"], listed["x2"]], float).T, result.X)
    np.testing.assert_allclose([float(cell or "nan") for cell in listed["g"]], result.y)
    outcomes = ["safe" if y > 0 else "unsafe" if y <= 0 else "failed" for y in result.y]
    assert (listed["Outcome"], set(listed["Origin"])) == (outcomes, {"given"})


def test_names_stay_text_in_a_page_that_runs_and_fetches_nothing(read):
    title = '"; } </style><script>alert(1)</script>'
    page = read(analyses.series(), plots=True, title=title)
    assert title in page.text
    assert not {"script", "link", "b", "i"} & {name for name, _ in page.elements}
    for _, attributes in page.elements:
        assert attributes.get("src", "data:").startswith("data:")
        assert attributes.get("href", "#").startswith("#")
    (policy,) = (a["content"] for _, a in page.elements if "http-equiv" in a)
    assert policy.startswith("default-src 'none'")
    shown = {*analyses.AWKWARD[:2], "_a\\x1b[2J", "$<i>$"}
    assert shown <= page.plot_texts() & page.runs().keys()
    assert "has no plots" not in page.text


def test_the_user_s_own_words_stay_text_above_the_room_for_signatures(read):
    text = (
        "\r\n    Loads: <b>EN 1991</b>\r\n    - wind\r\n  \r\n\r\n    *Not* fatigue &amp; fire.\r\n"
    )
    page = read(analyses.no_estimate(), project="<i>Quay 4</i>", author="Größe & Co", text=text)
    assert (page.row("Project"), page.row("Author")) == (["<i>Quay 4</i>"], ["Größe & Co"])
    assert "Loads: <b>EN 1991</b>\n- wind *Not* fatigue &amp; fire. " in page.text
    assert page.elements.count(("p", {"class": "free"})) == 2
    assert not {"b", "i"} & {name for name, _ in page.elements}
    plain = read(analyses.no_estimate())
    assert "Project" not in plain.text and ("p", {"class": "free"}) not in plain.elements
    assert [plain.row(role) for role in ("Prepared", "Checked", "Approved")] == [[""] * 3] * 3


def test_a_study_without_an_estimate_shows_its_inputs_and_its_solver_s_messages(read):
    result = unfinished()
    page = read(result)
    assert "There is no estimate yet." in page.text and "Failure modes" not in page.text
    assert "has no plots, because matplotlib was missing" in page.text
    assert page.row("wind, wave") == ["Clayton copula, Kendall's tau 0.4"]
    messages = [row[1] for row in page.rows if not row[0] and len(row) == 2]
    assert messages == ["RuntimeError: " + MESSAGE.replace("\x1b", "\\x1b")] * result.n_failed != []
    assert page.runs()["soil"] == result.to_frame()["soil"].tolist()
    np.testing.assert_allclose(np.array(page.runs()["wave"], float), result.X[:, 4], 0, 0.01)


@pytest.mark.parametrize(
    ("make", "said", "not_said"),
    [
        (analyses.linear, ["Passed.", "search for missed", "converged after"], ["provisional"]),
        (analyses.crashing, ["Not converged", "Not completed", "counts as failure"], ["Passed."]),
        (analyses.own_model, ["UStop takes the surrogate at its word"], ["Passed.", "goal was"]),
        (analyses.no_failure, ["Pf is below", "In no run."], ["Pf =", "Passed.", "would have"]),
        (analyses.no_estimate, ["None is on record", "no runs yet"], ["Passed.", "Pf ="]),
    ],
)
def test_a_page_claims_only_the_checks_that_were_made(make, said, not_said, read):
    text = read(make()).text
    assert [each for each in said + not_said if each in text] == said


def test_the_probes_are_those_on_record(read):
    (text,) = read(with_record(analyses.linear(), checks=Checks(4, 0.996))).row("Probes")
    assert re.findall(r"\d+", text) == ["4", "99"]


@pytest.mark.parametrize(
    ("shift", "status", "verdict"),
    [
        (-0.5, "converged", "is met."),
        (0.5, "converged", "is NOT met."),
        (0.0, "converged", "is not decided."),
        (-0.5, "max_calls", "is not decided."),
    ],
)
def test_the_verdict_opens_the_page(shift, status, verdict, read):
    result = analyses.linear()
    changed = replace(result, target_beta=result.beta + shift, status=status)
    vars(changed)["_explanation"] = result.explain()
    assert verdict in read(changed).text.partition("Answer")[0]


@pytest.mark.parametrize(
    ("make", "changes", "opening"),
    [
        (answers.tail, {}, "exceeds 4.2649 with a probability of 1e-05"),
        (
            answers.tail,
            {"side": "lower", "status": "max_calls"},
            "Not converged. The response falls",
        ),
        (answers.tail, {"_curve": None}, "no estimate yet"),
        (answers.curve, {}, "2.275e-02 at $t_{$ = 2, and below 1e-09 at $t_{$ = 8"),
        (answers.curve, {"_curve": None}, "no estimate yet"),
        (answers.design, {}, "meets its targets. a = 2, b = 2, c = 1, at a cost of 13"),
        (answers.design, {"meets_target": None}, "is not decided"),
        (
            answers.design,
            {"meets_target": False, "status": "infeasible"},
            "No design in the ranges",
        ),
        (answers.design, {"inputs": None, "targets": {}}, "no estimate yet"),
    ],
)
def test_the_answer_to_each_question_opens_its_page(make, changes, opening, read):
    assert opening in read(replace(make(), **changes)).text.partition("Answer")[0]


@pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")
@pytest.mark.parametrize("question", ["sweep", "design"])
def test_units_reach_the_report_of_a_question_with_parameters(question, read):
    inputs = tr.Inputs({"S": tr.Normal(mean=0, std=1), "c": 3}, units={"S": "kN", "c": "MN"})
    options = {"cost": lambda c: c, "target_beta": 3} if question == "design" else {}
    answer = getattr(tr, question)(
        lambda S, c: c - S, inputs, {"c": (2, 4)}, max_calls=12, seed=0, **options
    )
    page = read(answer)
    assert ["S", "Normal(mean=0, std=1)", "kN"] in [row[:3] for row in page.rows]
    assert re.search(r"c = [\d.]+ MN", page.text.partition("Answer")[0])
    if question == "sweep":
        assert page.row("c [MN]")[0] == "Pf"
    else:
        assert float(page.row("1")[-1]) == pytest.approx(answer.components["g"].pf, rel=0.005)


def test_a_curve_gives_the_inputs_that_change_at_both_ends_and_has_no_partial_factors(read):
    page = read(answers.curve())
    declared = [row[:2] for row in page.rows if row[0] in ("R", "c")]
    assert declared == [["R", "Normal(mean=2, std=1)"], ["c", "5"], ["R", "Normal(mean=8, std=1)"]]
    with pytest.raises(ValueError, match="which this answer does not have"):
        read(answers.curve(), characteristic={"R": 1})


@nearly_always
def test_an_independent_check_is_shown_with_its_runs_and_overrules_the_answer(read, seed):
    result = analyses.linear()
    check = tr.verify(lambda R, dead, S, idle: R - S - dead, result, calls=40, seed=seed)
    page = read(result, check=check)
    assert "An independent check agrees." in page.text and page.rows == read(check).rows
    y = torch.cat([result.y, check.y])
    np.testing.assert_allclose(np.array(page.runs()["g"], float), y, 1e-4)
    assert [each == "unsafe" for each in page.runs()["Outcome"]] == (y <= 0).tolist()
    opening = read(result, check=replace(check, agrees=False)).text.partition("Answer")[0]
    assert "CONTRADICTS this answer" in opening and "agrees" not in opening
    assert "too rough to tell" in read(result, check=replace(check, agrees=None)).text
    with pytest.raises(ValueError, match="made of another answer"):
        read(analyses.series(), check=check)


def test_given_rows_that_were_left_out_are_marked(read):
    result = analyses.crashing()
    changed = with_record(result, sources=replace(record_of(result).sources, set_aside=[1]))
    vars(changed)["_explanation"] = result.explain()
    page = read(changed)
    assert page.runs()["Outcome"][:3] == ["safe", "left out", "safe"]
    assert "leaves out 1." in page.row("Given data")[0]


def test_many_inputs_are_split_over_tables_and_many_margins_give_their_least(read, monkeypatch):
    study = tr.Study(tr.Inputs.standard_normal(100), seed=0)
    X = study.ask(3)
    stress = torch.rand(3, 10_000, generator=torch.Generator().manual_seed(0)).double()
    study.tell(X, {"stress": stress})
    listed = read(study.result()).runs()
    np.testing.assert_allclose(
        np.array([listed[f"x{k + 1}"] for k in range(100)], float).T, X, 1e-4
    )
    assert listed["at"] == [f"stress[{k}]" for k in stress.argmin(1).tolist()]
    monkeypatch.setattr(runs, "_MOST_VALUES", 60)
    page = read(study.result())
    assert f"The columns from x{len(page.runs()) - 2} on are too large" in page.text


def test_a_user_s_plot_settings_neither_change_a_figure_nor_are_changed():
    from matplotlib import rc_context, rcParams

    def draw():
        return Figures().plot("A line", lambda ax: ax.plot([0, 1]))

    plain = draw()
    with rc_context({"text.usetex": True, "font.size": 30}):
        assert draw() == plain
        assert rcParams["font.size"] == 30


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("journal.jsonl", {}, "must end in .html"),
        ("missing/report.html", {}, "there is no folder"),
        ("folder.html", {}, "cannot be written to .*folder.html"),
        ("report.html", {"check": 3}, "what verify returned"),
        ("report.html", {"title": 3}, "title must be text"),
        ("report.html", {"project": 2041}, "project must be text"),
        ("report.html", {"text": ["One.", "Two."]}, "text must be text"),
        ("report.html", {"characteristic": {"x3": 1}}, "'x3', which is not a random input"),
    ],
)
def test_a_bad_argument_is_refused_and_leaves_no_file(name, options, message, tmp_path):
    (tmp_path / "folder.html").mkdir()
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        analyses.no_estimate().report(tmp_path / name, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["folder.html"]


def test_a_full_disk_leaves_the_earlier_report(read, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    read(analyses.no_estimate(), title="Earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space left on device"):
        read(analyses.no_estimate(), title="Later")
    (path,) = tmp_path.iterdir()
    assert "Earlier" in Page(path).text


def test_the_units_of_a_table_reach_the_report_also_through_a_parameter(read, tmp_path):
    table = tmp_path / "inputs.csv"
    table.write_text("name,distribution,mean,std,unit\nR,Normal,5,1,kN\nS,Normal,2,1,\nL,,3,,m\n")
    inputs = tr.Inputs.from_table(table)
    with pytest.warns(tr.ReliabilityWarning):
        curve = tr.sweep(lambda R, S, L, t: t * R - S, inputs, {"t": (1, 2)}, max_calls=1)
    for page in map(read, (tr.Study(inputs).result(), curve)):
        assert [page.row(name)[k] for name, k in (("R", 1), ("S", 1), ("L", 0))] == ["kN", "–", "m"]
