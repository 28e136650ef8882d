"""docs/api.md is the record of what was promised, and the code matches it in both directions.

To make a name public, add it to that page. `released_api/` has the page of each release, which
must not be edited: all that those list has to keep working.
"""

import ast
import inspect
import re
import subprocess
import sys
from dataclasses import fields, is_dataclass
from importlib import metadata
from operator import attrgetter
from pathlib import Path

import pytest

import torchrel as tr
from torchrel.acquisition.rule import SelectionRule
from torchrel.explain.explanation import Explanation
from torchrel.explain.influence import Sensitivity
from torchrel.explain.modes import Mode
from torchrel.explain.view import Prediction
from torchrel.inputs.variables.predictive import Predictive
from torchrel.learning.state import Iteration
from torchrel.models.interface.surrogates import Surrogate
from torchrel.moments.estimate import Estimate
from torchrel.pools import pool as pools
from torchrel.results.design import Alternative
from torchrel.results.evidence import Evidence, UpdatedInput
from torchrel.results.lifetime import Year
from torchrel.results.profile import Profile
from torchrel.results.result import WeightedPoints
from torchrel.results.surface import Extremum
from torchrel.results.tail import Quantile
from torchrel.stopping.rule import StoppingRule

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
RELEASED = sorted((Path(__file__).parent / "released_api").glob("*.md"))
OPTIONS = set(inspect.signature(tr.analyze).parameters)


def rows(page):
    return [line.split("|")[1:3] for line in page.splitlines() if line.startswith("| ")]


def entries(page):
    """For each name in a first column: its arguments, if any, and the cell beside it."""
    return {
        name: (arguments, text)
        for names, text in rows(page)
        for name, arguments in re.findall(r"`([\w.]+)(\(.*?\))?`", names)
        if name not in OPTIONS
    }


ROWS, LISTED = rows(PAGE), entries(PAGE)
PROMISED = {
    "": "AutoKriging Beta Criterion EFFStop Exponential ExternalSolver FixedKriging Gamma Gumbel "
    "ImportancePool Inputs IntervalStop Kriging LatinHypercubePool LogNormal Method MonteCarloPool "
    "Normal ReliabilityWarning Result Study TruncatedNormal UStop Uniform VariationStop Weibull "
    "Choice Copula Discrete Empirical RandomField AtLeast AtMost Coarse "
    "Curve Surface Design Tail Verification design exceedance sweep verify "
    "Simulation simulate Lifetime lifetime "
    "__version__ acquisition analyze moments paper_method plots problems",
    "acquisition.": "EFF FNEIF H LIF OptimalNCO OptimalWCO REIF REIF2 SUR U",
    "moments.": "Moments failure_moments indicator_correlation indicator_covariance",
    "plots.": "convergence curve design diagnostics first_passage importance inputs limit_state "
    "profile surface tail evidence lifetime",
    "problems.": "Problem get names",
}
PUBLIC = [prefix + name for prefix, names in PROMISED.items() for name in names.split()]
INTERFACES = (Surrogate, pools.Pool, SelectionRule, StoppingRule)
ANSWERS = {"Curve", "Surface", "Design", "Lifetime", "Tail", "Verification"}
RETURNED = {"Result", "Simulation", *ANSWERS, "moments.Moments", "problems.Problem"}


def find(name):
    return attrgetter(name)(tr)


def arguments(function):
    """The signature as the page writes it: without `self` and annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"').replace("<factory>", "...")


def members(cls):
    """Those without an underscore, less the ones that a library or an interface asks for."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchrel")]
    ours = [base for base in ours if base not in INTERFACES]
    bases = [base for base in cls.__mro__ if base not in ours]
    theirs = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return {name for name in names - theirs if not name.startswith("_")}


def attributes(text):
    return set(re.findall(r"`\.(\w+)", text))


@pytest.mark.parametrize("prefix", PROMISED)
def test_a_module_exports_the_promised_names_and_no_others(prefix):
    module = find(prefix.rstrip(".")) if prefix else tr
    assert sorted(module.__all__) == sorted(PROMISED[prefix].split())


def test_the_reference_lists_every_public_name_and_no_other():
    public = {name for name in PUBLIC if callable(find(name))}
    assert public <= set(LISTED)
    for name in set(LISTED) - public:
        owner, _, member = name.rpartition(".")
        assert owner in public and member in members(find(owner)), name


def test_every_signature_is_that_of_the_reference():
    for name, (listed, _) in LISTED.items():
        owner, _, member = name.rpartition(".")
        is_field = owner in RETURNED and member in {each.name for each in fields(find(owner))}
        is_field |= owner == "Kriging" and member in inspect.get_annotations(tr.Kriging)
        if is_field or name in {*RETURNED, "ReliabilityWarning"} or not callable(find(name)):
            assert not listed, name
        else:
            assert arguments(find(name)) == listed, name


def test_the_reference_explains_every_option_of_analyze():
    explained = {name for names, _ in ROWS for name in re.findall(r"`(\w+)`", names)}
    assert OPTIONS - explained == {"inputs"}


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(find(name))])
def test_a_public_class_has_the_members_of_the_reference_and_no_others(name):
    cls = find(name)
    listed = {each.removeprefix(f"{name}.") for each in LISTED if each.startswith(f"{name}.")}
    listed |= attributes(LISTED[name][1])
    if name in ANSWERS:
        listed |= attributes(re.search("each of these answers.*", PAGE)[0])
    if is_dataclass(cls) and name not in RETURNED:
        listed |= set(inspect.signature(cls).parameters)
    assert members(cls) == listed


@pytest.mark.parametrize(
    ("row", "record"),
    [
        ("`Result.history`", Iteration),
        ("`Result.components`", Estimate),
        ("`Result.pool`", WeightedPoints),
        ("`Result.predict(X)`", Prediction),
        ("`Result.profile(*names)`", Profile),
        ("An extreme", Extremum),
        ("`Tail.quantile(probability)`", Quantile),
        ("`Result.explain(characteristic=None)`", Explanation),
        ("`Design.at(**parameters)`", Alternative),
        ("`Result.evidence`", Evidence),
        ("An updated input", UpdatedInput),
        ("`Lifetime.until(*, annual_beta=None, beta=None)`", Year),
        ("A mode", Mode),
        (next(names.strip() for names, _ in ROWS if "from_tests" in names), Predictive),
        ("An input's sensitivity", Sensitivity),
    ],
)
def test_a_returned_record_has_the_attributes_of_the_reference_and_no_others(row, record):
    (text,) = (text for names, text in ROWS if names.strip() == row)
    assert attributes(text) == members(record)


def parameters(listed):
    """By name: each one's position or kind, and its default. `listed` is as the page writes it."""
    args, found = ast.parse(f"def f{listed}: pass").body[0].args, {}
    defaults = [None] * (len(args.args) - len(args.defaults)) + args.defaults + args.kw_defaults
    for k, (each, default) in enumerate(zip(args.args + args.kwonlyargs, defaults, strict=True)):
        found[each.arg] = k if each in args.args else "keyword", default and ast.unparse(default)
    return found | {
        star: (star, None) for star, each in (("*", args.vararg), ("**", args.kwarg)) if each
    }


def broken_promises(old_page, new_page):
    """The names, arguments and attributes that a user of `old_page` would miss in `new_page`."""

    def described(page):
        # Rows such as "A mode" have no name, and one sentence lists what all answers share.
        found = entries(page) | {n: ("", text) for n, text in rows(page) if "`" not in n}
        return found | {"answers": ("", "".join(re.findall("each of these .*", page)))}

    today = described(new_page)
    for name, (listed, text) in described(old_page).items():
        if name not in today:
            yield from [name] * ("`" in text or name in entries(old_page))
            continue
        yield from (f"{name}.{each}" for each in attributes(text) - attributes(today[name][1]))
        before, after = (parameters(each or "()") for each in (listed, today[name][0]))
        for key in before.keys() | after.keys():
            (place, default), now = before.get(key, (None, None)), after.get(key, (None, None))
            if key not in before:
                is_kept = now[1] is not None or key.startswith("*")
            else:
                is_kept = now[0] == place and default in (None, now[1])
            yield from [f"{name}({key})"] * (not is_kept)


def test_a_broken_promise_is_noticed():
    old = "| `f(a, b=1, *, c=2)` | `.x`, `.y` |\n| `g` | |\n| `h()` | |\n| A mode | `.point` |"
    new = "| `f(b=1, a=0, *, c=3, d, e=0)` | `.x`, `.z` |\n| A mode | `.beta` |"
    expected = ["f(a)", "f(b)", "f(c)", "f(d)", "f.y", "h", " A mode .point"]
    assert sorted(broken_promises(old, new)) == sorted(expected)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_the_reference_keeps_all_that_a_release_promised(path):
    page = path.read_text(encoding="utf-8")
    assert len(entries(page)) > 70 and list(broken_promises(page, PAGE)) == []


def test_the_version_is_that_of_the_installed_package():
    assert tr.__version__ == metadata.version("torchrel")


LAZILY = """
import sys, torchrel as tr
assert tr.__version__ and not hasattr(tr, "__wrapped__") and "torch" not in sys.modules
from torchrel.moments import Moments  # A module may be the first to be loaded, as by a pickle.
from torchrel import *
assert analyze is tr.analyze and moments.Moments is Moments and not hasattr(tr, "analyse")
assert set(tr.__all__) <= set(dir(tr)) & set(globals())
assert not {"matplotlib", "distributed"} & set(sys.modules)
"""


def test_the_package_loads_when_it_is_used_without_an_extra_or_a_warning():
    command = [sys.executable, "-W", "error", "-c", LAZILY]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (0, "")


def test_each_package_that_uses_gpytorch_silences_its_warning_first():
    root = Path(tr.__file__).parent
    uses = re.compile(r"^(from|import) (botorch|gpytorch|linear_operator)", re.MULTILINE)
    files = [path for path in root.glob("*/**/*.py") if uses.search(path.read_text("utf-8"))]
    packages = {path.relative_to(root).parts[0] for path in files}
    assert "models" in packages
    for name in packages:
        assert "import _preload" in (root / name / "__init__.py").read_text("utf-8"), name
