"""Variables from a table with one row an input."""

import inspect
import math
import re
from typing import Any

from torchrel.inputs.variables import marginals
from torchrel.tables.cells import Percentage, fold, is_absent, readings, split_unit
from torchrel.tables.table import Table, find_table

_REQUIRED = {
    "name": ("name", "variable", "input", "symbol", "parameter", "index"),
    "distribution": ("distribution", "dist", "family", "distribution type", "type"),
}
# Not mu and sigma, which for a lognormal variable often mean those of its logarithm.
_PARAMETERS = {
    "mean": ("mean", "mean value", "average"),
    "std": ("std", "sd", "stdev", "std dev", "standard deviation"),
    "cov": ("cov", "cv", "coefficient of variation"),
    "lower": ("lower", "lower bound", "min", "minimum"),
    "upper": ("upper", "upper bound", "max", "maximum"),
}
_SPELLINGS: dict[type, tuple[str, ...]] = {
    marginals.Normal: ("normal", "n", "norm", "gauss", "gaussian"),
    marginals.LogNormal: ("lognormal", "ln", "lognorm"),
    marginals.Gumbel: ("gumbel", "gumbelmax"),
    marginals.Weibull: ("weibull",),
    marginals.Gamma: ("gamma",),
    marginals.Exponential: ("exponential", "exp"),
    marginals.Uniform: ("uniform", "rectangular"),
    marginals.Beta: ("beta",),
    marginals.TruncatedNormal: ("truncatednormal", "truncnormal"),
    float: ("constant", "const", "deterministic", "det", "fixed"),
}
_FAMILIES = {spelling: family for family, each in _SPELLINGS.items() for spelling in each}
_FROM_ZERO = (marginals.LogNormal, marginals.Weibull, marginals.Gamma)
# A sheet often shows a parameter that it computed from the others, to two or three digits.
_AGREEMENT = 0.02
# In a western code page, accented letters come singly or in pairs, beside plain ones.
_WESTERN = re.compile(r"(?=.*[A-Za-z])(?!.*[^\0-\x7f]{3})[\0-\x7fµ°²³À-ÿ]+|µ.?")


def read_variables(
    source: Any, sheet: str | None, decimal: str | None, encoding: str | None
) -> dict[str, Any]:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    table = find_table(source, _REQUIRED, sheet=sheet, encoding=encoding, choose="Pass sheet=.")
    columns = table.locate(_REQUIRED | _PARAMETERS)
    numeric = {key: j for key, j in columns.items() if key in _PARAMETERS}
    kind = columns["distribution"]
    table.drop_notes(
        lambda row: (
            fold(str(row[kind])) in _FAMILIES or any(readings(row[j]) for j in numeric.values())
        )
    )
    table.settle_decimal_mark(numeric.values(), decimal)
    _check_units(table, numeric)
    variables: dict[str, Any] = {}
    for row, cells in table.rows.items():
        is_total = table.is_total(row) and fold(str(cells[kind])) not in _FAMILIES
        if is_total or str(cells[columns["name"]]).startswith("# "):
            continue
        if (name := _name(table, row, columns["name"])) in variables:
            raise table.error(row, columns["name"], f"{name!r} is there twice. Keep one row.")
        given = _numbers(table, row, numeric)
        family = _family(table, row, kind, given)
        if "mean" in numeric and "mean" not in given and family is not marginals.Uniform:
            raise table.error(row, numeric["mean"], f"{name!r} needs a number here.")
        try:
            variables[name] = _constant(given) if family is float else _marginal(family, given)
        except ValueError as error:
            raise table.error(row, None, f"input {name!r} cannot be used. {error}") from None
    return variables


def _name(table: Table, row: int, column: int) -> str:
    cell = table.rows[row][column]
    if not isinstance(cell, str) or re.search(r"[\0-\x1f\x7f-\x9f]", cell):
        problem = "it is empty" if cell is None else f"it holds {cell!r}"
        raise table.error(row, column, f"an input needs a name in plain text, but {problem}.")
    # Only brackets mark a unit here, since f(x) and "a, b" could be names.
    name = split_unit(cell)[0] if re.search(r"\]$| \(.*\)$", cell) else cell
    if table.grid.code_page and not (name.isascii() or _WESTERN.fullmatch(name)):
        raise table.error(
            row,
            column,
            f"the file does not state its encoding, and in {table.grid.code_page} this name is "
            f"{name!r}. Save it as UTF-8, or pass its code page, such as encoding='cp1251'.",
        )
    return name


def _family(table: Table, row: int, column: int, given: dict[str, float]) -> type:
    cell = table.rows[row][column]
    if is_absent(cell) and given.keys() == {"mean"}:
        return float
    if (family := _FAMILIES.get(fold(str(cell)))) is None:
        known = ", ".join(each.__name__ for each in _SPELLINGS if each is not float)
        problem = "it is empty" if cell is None else f"{cell!r} is not a known distribution"
        raise table.error(row, column, f"{problem}. Write one of {known} or Constant.")
    return family


def _check_units(table: Table, numeric: dict[str, int]) -> None:
    units = {table.headings[j]: table.units[j] for key, j in numeric.items() if key != "cov"}
    stated = {heading: unit for heading, unit in units.items() if not is_absent(unit)}
    relative = "std" in numeric and table.units[numeric["std"]] == "%" and len(stated) == 1
    if len(set(stated.values())) > 1 or relative:
        listed = ", ".join(f"{heading!r} in {unit}" for heading, unit in stated.items())
        raise ValueError(
            f"In {table.grid.place}, the parameters have different units: {listed}. Give all in "
            "the unit of the mean, and a percentage of the mean in the column cov."
        )


def _numbers(table: Table, row: int, numeric: dict[str, int]) -> dict[str, float]:
    found = {key: table.number(row, j) for key, j in numeric.items()}
    given = {key: value for key, value in found.items() if value is not None}
    if isinstance(given.get("std"), Percentage) and not isinstance(given.get("mean"), Percentage):
        problem = "a percentage of the mean belongs in the column cov."
        raise table.error(row, numeric["std"], problem)
    if given.get("cov") and not isinstance(given["cov"], Percentage):
        column = numeric["cov"]
        if fold(table.units[column] or "") in ("%", "percent"):
            # pandas reads a cell that shows 7 % as 0.07, and keeps the heading.
            if all((table.number(other, column) or 0) < 1 for other in table.rows):
                cov = given["cov"]
                problem = f"{cov:g} could be {cov:g} % or {100 * cov:g} %. Write % in each cell."
                raise table.error(row, column, problem)
            given["cov"] /= 100
    return given


def _constant(given: dict[str, float]) -> float:
    if not math.isfinite(given.get("mean", math.nan)):
        raise ValueError("A constant needs a finite number in the column mean.")
    if given.get("std") or given.get("cov"):
        raise ValueError("A constant has no std or cov. Clear it, or name a distribution.")
    return float(given["mean"])


def _marginal(family: type, given: dict[str, float]) -> Any:
    """From the parameters that define it. Any others in the row must agree with those."""
    used = {key: given[key] for key in inspect.signature(family).parameters if key in given}
    if family is marginals.Uniform and used.keys() >= {"lower", "upper"}:
        used = {key: used[key] for key in ("lower", "upper")}
    elif "mean" not in used:
        raise ValueError("It has no number in the column mean.")
    elif "std" in used:
        used.pop("cov", None)
    marginal = family(**used)
    start = marginal.mean - marginal.std if family is marginals.Exponential else -math.inf
    implied = {"mean": marginal.mean, "std": marginal.std, "upper": math.inf}
    implied["cov"] = marginal.std / abs(marginal.mean) if marginal.mean else math.inf
    implied["lower"] = 0.0 if family in _FROM_ZERO else start
    for key in sorted(given.keys() - used.keys()):
        slack = _AGREEMENT * marginal.std if key == "mean" else 0.0
        if math.isclose(
            given[key], implied[key], rel_tol=0 if slack else _AGREEMENT, abs_tol=slack
        ):
            continue
        if key in ("lower", "upper"):
            raise ValueError(
                f"A {family.__name__} has no {key} bound to set. Use TruncatedNormal or Beta, or "
                "clear the column, and pass bounds= to analyze to limit where g is called."
            )
        raise ValueError(
            f"The column {key} has {given[key]:g}, but {' and '.join(used)} make it "
            f"{implied[key]:.4g}. Clear the one that is wrong."
        )
    return marginal
