import io
import re
import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.text import Text

import torchrel as tr
from tests import analyses
from torchrel import plots
from torchrel.explain.explanation import Explanation
from torchrel.plots._canvas import label

EVERY_PLOT = [plots.convergence, plots.diagnostics, plots.importance, plots.limit_state]


@pytest.fixture
def ax():
    return Figure().subplots()


def texts(ax):
    return [text.get_text() for text in ax.findobj(Text)]


def limit_state_line(ax):
    (line,) = (c for c in ax.collections if isinstance(c, ContourSet) and not c.filled)
    return line.get_paths()[0].vertices


@pytest.mark.parametrize("make", analyses.EVERY_KIND)
def test_every_kind_of_result_is_drawn_or_told_why_not(make):
    figure = Figure(dpi=40)
    for plot, ax in zip(EVERY_PLOT, figure.subplots(2, 2).flat, strict=True):
        assert plot(make(), ax=ax) is ax
        assert ax.has_data() or ax.texts
    figure.savefig(io.BytesIO())


@pytest.mark.parametrize("plot", [plots.limit_state, plots.importance, plots.diagnostics])
def test_dollar_signs_in_names_are_not_mathematics(plot, ax):
    named = [t for t in plot(analyses.series(), ax=ax).findobj(Text) if "$" in t.get_text()]
    named = [text for text in named if "mathdefault" not in text.get_text()]
    assert named
    assert not any(text.get_parse_math() for text in named)


def test_convergence_shows_the_history_and_the_reference(ax):
    result = analyses.four_branch()
    estimate, reference = plots.convergence(result, reference=1e-5, ax=ax).lines
    assert estimate.get_xydata().tolist() == [[step.n_calls, step.pf] for step in result.history]
    bottom, top = ax.get_ylim()
    assert bottom < reference.get_ydata()[0] < result.interval[1] < top


def test_a_slice_goes_through_the_most_important_inputs_in_physical_units(ax):
    plots.limit_state(analyses.linear(), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("R", "S")
    R, S = limit_state_line(ax).T
    assert np.allclose(R - S, 50, atol=1)


def test_a_slice_can_be_chosen_and_held_anywhere(ax):
    plots.limit_state(analyses.linear(), ["idle", "R"], at={"S": 200}, ax=ax)
    assert np.allclose(limit_state_line(ax)[:, 1], 250, atol=1)


def test_a_slice_names_the_held_inputs_and_their_values(ax):
    plots.limit_state(analyses.linear(), "R", at={"idle": 0.25}, ax=ax)
    # S is at the design point, 150 + 20 · 11 · 100 / 940.
    (held,) = re.findall(r"Slice at idle = 0\.25, S = (\d+\.?\d*)\.", ax.get_title())
    assert float(held) == pytest.approx(173.4, abs=1)


def test_a_run_with_a_negative_margin_is_not_called_failed(ax):
    result = analyses.crashing()
    legend = plots.limit_state(result, ax=ax).get_legend()
    names = [text.get_text() for text in legend.get_texts()]
    assert [name for name in names if "failed" in name.lower()] == ["Failed run, no value"]
    assert len(ax.collections[-2].get_offsets()) == result.n_failed
    assert len(ax.collections[-3].get_offsets()) == (result.y <= 0).sum()


@pytest.mark.parametrize("span", [1.001, 1.1, 1.9, 3, 8, 20, 90, 900, 1e4, 1e10, 1e40])
@pytest.mark.parametrize("top", [1.05, 9.9e-3, 1.3e-7])
def test_a_log_axis_of_any_span_has_enough_labels_and_they_are_true(span, top, ax):
    ax.set_yscale("log")
    label(ax, "x", "y")
    ax.set_ylim(top / span, top)
    ticks = [tick for tick in ax.yaxis.get_majorticklocs() if top / span <= tick <= top]
    assert 4 <= len(ticks) <= 11
    labels = ax.yaxis.get_major_formatter().format_ticks(ticks)
    assert list(map(float, labels)) == pytest.approx(ticks, rel=1e-9, abs=0)


@pytest.mark.parametrize("ends", [(-3e-4, 7e-4), (2e7, 5e7), (-2e4, 2e4)])
def test_large_and_small_values_are_labelled_in_full_without_a_common_factor(ends, ax):
    ax.set_xlim(ends)
    label(ax, "x", "y")
    labels = [text.get_text() for text in ax.get_xticklabels()]
    assert list(map(float, labels)) == pytest.approx(ax.get_xticks(), abs=1e-15)
    assert max(map(len, labels)) < 8 and not ax.xaxis.get_major_formatter().get_offset()


def test_a_margin_whose_name_begins_with_an_underscore_stays_in_the_legend(ax):
    assert "_a\\x1b[2J" in texts(plots.diagnostics(analyses.series(), ax=ax).get_legend())


def test_the_limit_state_of_a_system_is_smooth_whatever_the_units(ax):
    x, y = limit_state_line(plots.limit_state(analyses.series(), ax=ax)).T
    assert np.quantile(np.abs(np.minimum(2.5 - x, 2.8 - y)), 0.9) < 2e-3


def test_one_input_is_drawn_against_the_chance_of_failure(ax):
    x, chance = plots.limit_state(analyses.one_input(), ax=ax).lines[0].get_data()
    assert x[np.argmax(chance > 0.5)] == pytest.approx(2.5, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["R", "dead"]}, "random inputs of R, S, idle"),
        ({"names": ["R", "R"]}, "different"),
        ({"at": {"R": 300}}, "not on the axes"),
        ({"at": {"idle": 3}}, "outside the support"),
    ],
)
def test_an_impossible_slice_is_refused(options, message, ax):
    with pytest.raises(ValueError, match=message):
        plots.limit_state(analyses.linear(), **options, ax=ax)


def test_the_least_important_of_many_inputs_share_a_bar(ax):
    result = replace(analyses.linear())
    vars(result)["_explanation"] = Explanation(importance={f"x{k}": k / 435 for k in range(30)})
    plots.importance(result, ax=ax)
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(100)
    assert {"x29", "16 others"} <= set(texts(ax))


def test_diagnostics_leave_gaps_at_the_runs_that_gave_no_value(ax):
    result = analyses.crashing()
    calls = plots.diagnostics(result, ax=ax).collections[-1].get_offsets()[:, 0]
    assert calls.tolist() == (result.y.isfinite().nonzero()[:, 0] + 1).tolist()


def test_diagnostics_put_each_prediction_at_the_call_that_tested_it(ax):
    study = tr.Study(tr.Inputs.standard_normal(2), method=tr.Method(tr.FixedKriging()), seed=0)
    design = study.ask(10)
    study.tell(design, 3 - design[:, 0])
    assert not study.done
    # A surprise at call 11, then two values far from the limit state that are as predicted.
    study.tell([[2.9, 0.0], [-3.0, 1.0], [-3.0, -1.0]], [-0.5, 6.0, 6.0])
    dots = plots.diagnostics(study.result(), ax=ax).collections[0]
    assert dots.get_offsets()[:, 0].tolist() == [11]


def test_without_axes_a_plot_makes_its_own_figure():
    plt.switch_backend("agg")
    figure = plots.convergence(analyses.linear()).figure
    assert plt.fignum_exists(figure.number)
    plt.close(figure)


def test_what_is_not_a_result_is_refused():
    with pytest.raises(TypeError, match=r"study\.result\(\), not Explanation"):
        plots.importance(analyses.linear().explain())


def test_matplotlib_is_needed_only_to_draw_and_its_absence_names_the_extra():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import torchrel as tr, torchrel.plots\n"
        "tr.plots.convergence(tr.Study(tr.Inputs.standard_normal(1)).result())"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install matplotlib" in run.stderr.splitlines()[-1]
