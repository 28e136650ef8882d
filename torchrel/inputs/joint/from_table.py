"""Reads the variables and their units from a table with one row for each input."""

import math
import re
from typing import Any

import numpy as np

from torchrel._base import warn
from torchrel.inputs.joint.periods import DEGREES, RADIANS, typed_for
from torchrel.inputs.joint.table_families import AGREEMENT, FAMILIES, Numbers, build, family_named
from torchrel.inputs.variables.discrete import Discrete
from torchrel.inputs.variables.marginals import Marginal
from torchrel.inputs.variables.predictive import Predictive
from torchrel.tables.cells import Percentage, fold, is_absent, is_error, readings
from torchrel.tables.grid import Row
from torchrel.tables.headings import match_headings
from torchrel.tables.search import find_table
from torchrel.tables.table import Table, labels_summary
from torchrel.tables.units import holds_number, is_unit, names_transform, split_suffix

# The headings that each column can have, best first. There is no mu or sigma: for a lognormal
# variable, some tables mean its own moments by them, and others those of its logarithm.
_HEADINGS = (
    "name, variable, input, symbol, parameter, random variable, index",
    "distribution, dist, family, distribution type, type, distr, pdf",
    "mean, mean value, average, avg, expected value",
    "std, sd, stdev, std dev, standard deviation, std deviation, stdv, standard dev",
    "cov, cv, coefficient of variation, coeff of variation, variation coefficient",
    "lower, lower bound, min, minimum, lower limit, low, lb, min value",
    "upper, upper bound, max, maximum, upper limit, high, ub, max value",
    "shift, offset, location, loc",
    "mode, most likely, peak",
    "median, median value",
    "mean (ln), ln mean, mu ln, μ ln, mean of ln, meanlog",
    "dispersion, std ln, sd ln, stdev ln, standard deviation ln, ln std, sigma ln, σ ln, sdlog",
    "characteristic, characteristic value, char value, xk",
    "fractile, quantile, percentile",
    "values, value, states",
    "unit, units",
)
_COLUMNS = {each.split(", ")[0]: each.split(", ") for each in _HEADINGS}
_REQUIRED = {key: _COLUMNS[key] for key in ("name", "distribution")}
_PARAMETERS = _COLUMNS.keys() - {*_REQUIRED, "values", "unit"}
_IN_INPUT_UNITS = ("mean", "std", "lower", "upper", "shift", "mode", "median", "characteristic")
# An unknown column with such a word in its heading could change a distribution.
_DECISIVE = re.compile(
    r"(?<![a-z])(shift|offset|threshold|trunc|cut.?off|bound(?!ary)|lower|upper)", re.I
)
# A remark that does the same: "log", "truncated", or a limit with a number such as "min. 0".
_DECISIVE_REMARK = re.compile(
    r"^(ln|log|logarithmic)([ -]space)?$|truncated|shifted|\b(shift|bound|min|max)\w*\W+-?\d", re.I
)
# In a western code page, accented letters come singly or in pairs, beside plain ones.
_WESTERN = re.compile(r"(?=.*[A-Za-z])(?!.*[^\0-\x7f]{3})[\0-\x7fµ°²³À-ÿ]+|µ.?")
_ANGULAR_UNIT = re.compile(r"[°º]|deg(rees?)?|rad(ians?)?|gon|grad", re.I)
# The quantiles at these probabilities stand for the ends of an input's range.
_ENDS = (1e-12, 1 - 1e-12)
_MULTIPLE_OF_PI = re.compile(r"(2)? ?[*·×]? ?(pi|π)", re.I)
# What separates the results of tests in one cell. A comma without a space is a decimal mark.
_SEPARATOR = re.compile(r" ?[;|] ?|, ")
# Without those, spaces do. But in "1 200 1 350" they may separate thousands.
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])\d\d?\s\d{3}(?!\d)")
_STATE = re.compile(r" ?([^:=]+?) ?[:=] ?(\d*[.,]?\d+(?:[eE][+-]?\d+)?(?: ?%)?)(?:[ ,;|]+|$)")


def read_variables(
    source: Any, sheet: str | None, decimal: str | None, encoding: str | None
) -> tuple[dict[str, Any], dict[str, str], dict[str, float]]:
    """Reads a table for `Inputs.from_table`, and warns of any numbers that it did not use.

    Returns:
        The distribution or constant of each input, and the unit and period of those with one.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    table = find_table(source, _REQUIRED, sheet=sheet, encoding=encoding, choose="Pass sheet=.")
    columns = _select(table)
    table.settle_decimal_mark((j for key, j in columns.items() if key in _PARAMETERS), decimal)
    common_unit = _common_unit(table, columns)
    variables, units = {}, {}
    for row, cells in table.rows.items():
        name, unit = _name(table, row, columns["name"])
        if name in variables:
            raise table.error(row, columns["name"], f"{name!r} is there twice. Keep one row.")
        variables[name] = _variable(table, row, columns, name)
        stated = (cells[columns.get("unit", -1)], unit, common_unit)
        if known := [str(each).strip("[]") for each in stated if not is_absent(each)]:
            # A mean of 7 % was read as 0.07, which is no longer in per cent.
            is_fraction = isinstance(table.number(row, columns.get("mean", -1)), Percentage)
            units[name] = "-" if is_fraction else known[0]
    periods = _periods(table, variables, units)
    if left_out := table.left_out():
        warn(
            f"{left_out} If any of it is meant to count, give it a row and a column that "
            "Inputs.from_table reads, or pass correlations as an argument."
        )
    return variables, units, periods


def _periods(table: Table, variables: dict[str, Any], units: dict[str, str]) -> dict[str, float]:
    """The periods in a column "periodic", or those in a column "period" that close a circle.

    That heading also stands over a load's reference period, such as 50 years.
    """
    found = match_headings(table.headings, {"period": ("periodic", "period")})
    if not found:
        return {}
    column, periods = found["period"][0], {}
    heading, suffix = split_suffix(table.headings[column])
    for (row, cells), (name, variable) in zip(table.rows.items(), variables.items(), strict=True):
        multiple = _MULTIPLE_OF_PI.fullmatch(str(cells[column]))
        period = math.pi * int(multiple[1] or 1) if multiple else None
        if period is None and len({*readings(cells[column]).values()}) == 1:
            period = table.number(row, column)
        if period and (
            fold(heading) == "periodic" or _is_circle(variable, period, suffix or units.get(name))
        ):
            periods[name] = typed_for(period, RADIANS) or period
        elif multiple or holds_number(cells[column]):
            where = f"under {table.headings[column]!r} for {name!r}"
            table.remarks.append(f"{cells[column]!r} {where} (if g repeats, head it 'periodic')")
    table.used.add(column)
    return periods


def _is_circle(variable: Any, period: float, unit: str | None) -> bool:
    """Whether the input is an angle by its unit or period, or spans exactly one period."""
    if isinstance(variable, Marginal) and typed_for(np.ptp(variable.quantile(_ENDS)), (period,)):
        return True
    if unit is not None and not is_absent(unit):
        return bool(_ANGULAR_UNIT.fullmatch(unit)) and not isinstance(variable, float)
    return bool(typed_for(period, DEGREES + RADIANS)) and not isinstance(variable, float)


def _select(table: Table) -> dict[str, int]:
    """Selects the table's rows, and returns the column of each key that it has."""
    required = match_headings(table.headings, _REQUIRED)
    name, kind = required["name"][0], required["distribution"][0]

    def could_hold_units(row: Row) -> bool:
        label = fold(str(row[name] or "").strip("[]()–"))
        is_input = label not in ("", "unit", "units", fold(table.headings[name]))
        return not is_input and not family_named(row[kind])[0]

    table.join_second_header(_COLUMNS, could_hold_units)
    columns = table.locate(_COLUMNS)
    # These headings also stand over words, as in "Location: midspan" or "Mode: buckling".
    for key in columns.keys() & {"shift", "mode", "characteristic"}:
        if not any(holds_number(row[columns[key]]) for row in table.rows.values()):
            table.used.remove(columns.pop(key))
    numeric = [j for key, j in columns.items() if key in _PARAMETERS or key == "values"]
    names = {row[name] for row in table.rows.values()} - {None}

    def is_data(row: Row) -> bool:
        if family_named(row[kind])[0]:
            return True
        # In a block of constants or correlations, this column holds a number or another name.
        if holds_number(row[kind]) or row[kind] in names or not isinstance(row[name], str):
            return False
        count = sum(holds_number(row[j]) for j in numeric)
        return count == 1 if is_absent(row[kind]) else count > 0

    def is_summary(row: Row) -> bool:
        has_family = not is_absent(row[kind]) and not holds_number(row[kind])
        return labels_summary(row[name] or row[min(row)]) and not (has_family and row[name])

    table.select_rows(is_data, is_summary)
    _check_other_columns(table, columns.get("unit"))
    return columns


def _check_other_columns(table: Table, units: int | None) -> None:
    """Refuses a column whose heading could change a distribution, and remarks on such a cell."""
    for row, cells in table.rows.items():
        for j in cells.keys() - (table.used - {units}):
            heading, text = table.headings.get(j, ""), str(cells[j])
            is_decisive = names_transform(text if j == units else heading)
            if is_absent(text) or fold(text) in ("no", "false"):
                continue
            if is_decisive or _DECISIVE.search(heading):
                problem = "this could change the distribution, and is not understood. "
                cure = "Use the columns lower, upper, shift, mean (ln) or std (ln), or remove it."
                raise table.error(row, j, problem + cure)
            if _DECISIVE_REMARK.search(text):
                table.remarks.append(f"{text!r} in row {row}")


def _name(table: Table, row: int, column: int) -> tuple[str, str | None]:
    """The name of an input, and the unit that follows it in brackets, if any."""
    cell = table.rows[row][column]
    if not isinstance(cell, str) or re.search(r"[\0-\x1f\x7f-\x9f]", cell):
        problem = "it is empty" if cell is None else f"it holds {cell!r}"
        raise table.error(row, column, f"an input needs a name in plain text, but {problem}.")
    # Only brackets mark a unit here, since f(x) and "a, b" could be names.
    name, suffix = split_suffix(cell) if re.search(r"\]$| \(.*\)$", cell) else (cell, None)
    if suffix and names_transform(suffix):
        problem = f"{suffix!r} is no unit. Describe {name} itself, or name the input ln_{name}."
        raise table.error(row, column, problem)
    if table.grid.code_page and not (name.isascii() or _WESTERN.fullmatch(name)):
        raise table.error(
            row,
            column,
            f"the file does not state its encoding, and in {table.grid.code_page} this name is "
            f"{name!r}. Save it as UTF-8, or pass its code page, such as encoding='cp1251'.",
        )
    # Round brackets may also hold a description, as in "q (live load)".
    return name, suffix if suffix and (is_unit(suffix) or cell.endswith("]")) else None


def _common_unit(table: Table, columns: dict[str, int]) -> str | None:
    """The unit that the headings state for all inputs. Headings that disagree are refused."""
    stated = {key: table.units.get(columns.get(key, -1)) for key in _IN_INPUT_UNITS}
    units = {key: unit for key, unit in stated.items() if not is_absent(unit)}
    if len(set(units.values())) > 1 or units == {"std": "%"}:
        listed = ", ".join(repr(table.headings[columns[key]]) for key in units)
        raise ValueError(
            f"In {table.grid.place}, the parameters have different units: {listed}. Give all in "
            "the unit of the mean, and a percentage of the mean in the column cov."
        )
    return next(iter(units.values()), None)


def _variable(table: Table, row: int, columns: dict[str, int], name: str) -> Any:
    """The distribution or constant of a row. Its cells that play no part go into the remarks."""
    cells, given = table.rows[row], _numbers(table, row, columns)
    family = _family(table, row, columns, given)
    values = columns.get("values", -1)
    states = _states(table, row, values) if family == "Discrete" else None
    unused = ["values"] if states is None and not is_absent(cells[values]) else []
    if family == "Constant" and unused and "mean" not in given:
        given["mean"], unused = table.number(row, values) or 0.0, []
    locations = given.keys() & {"mean", "median", "mean (ln)", "characteristic", "lower"}
    may_be_tests = family in ("Normal", "LogNormal") and unused and given.keys() <= {"cov", "std"}
    tests = _tests(table, row, values) if may_be_tests else None
    if "mean" in columns and not locations and states is None and not tests:
        raise table.error(row, columns["mean"], f"{name!r} needs a number here.")
    try:
        if states is not None:
            variable: Any = Discrete(states)
            implied = {key: getattr(variable, key, math.nan) for key in given}
            unfit = [k for k in given if not math.isclose(given[k], implied[k], rel_tol=AGREEMENT)]
        elif tests:
            variable, unused, unfit = Predictive(family, tests, **given), [], []
        elif family == "Constant":
            variable = _constant(given)
            unfit = [key for key, value in given.items() if value not in (0, variable)]
        else:
            variable, unfit = build(family, given)
    except (ValueError, OverflowError) as error:
        raise table.error(row, None, f"input {name!r} cannot be used. {error}") from None
    for j in (columns[key] for key in unused + unfit):
        table.remarks.append(f"{cells[j]!r} under {table.headings[j]!r} for {name!r}")
    return variable


def _family(table: Table, row: int, columns: dict[str, int], given: Numbers) -> str:
    """The family of a row. It is refused if the row seems to lack a bound or a shift."""
    cells, column = table.rows[row], columns["distribution"]
    cell = cells[column]
    if is_absent(cell) and given.keys() <= {"mean"}:
        if is_error(cell):
            table.remarks.append(f"{cell!r} as the distribution in row {row}, read as Constant")
        return "Constant"
    family, is_shifted = family_named(cell)
    if family is None:
        problem = "it is empty" if cell is None else f"{cell!r} is not a known distribution"
        raise table.error(row, column, f"{problem}. Write one of {', '.join(FAMILIES)}.")
    if is_shifted and "shift" not in given and "lower" in given:
        given["shift"] = given["lower"]
    # An exponential variable with a deviation starts at its mean less that deviation.
    if is_shifted and "shift" not in given and not (family == "Exponential" and len(given) > 1):
        raise table.error(row, column, f"{cell!r} needs a number in a column shift.")
    if family == "Beta" and not given.keys() >= {"lower", "upper"}:
        for j in (j for j in cells.keys() - table.used if holds_number(cells[j])):
            if not table.numbers_rows(j):
                problem = "this could be a bound of the Beta. Give those under lower and upper."
                raise table.error(row, j, problem)
    return family


def _numbers(table: Table, row: int, columns: dict[str, int]) -> Numbers:
    """The parameters that a row gives, with percentages as fractions."""
    found = {key: table.number(row, j) for key, j in columns.items() if key in _PARAMETERS}
    given = {key: value for key, value in found.items() if value is not None}
    if isinstance(given.get("std"), Percentage) and not isinstance(given.get("mean"), Percentage):
        problem = "a percentage of the mean belongs in the column cov."
        raise table.error(row, columns["std"], problem)
    for key in ("cov", "dispersion", "fractile"):
        if not given.get(key) or isinstance(given[key], Percentage):
            continue
        column = columns[key]
        unit = fold(table.units.get(column, ""))
        if unit in ("%", "percent", "pct") or fold(table.headings[column]) == "percentile":
            # pandas reads a cell that shows 7 % as 0.07, and keeps the heading.
            if all((table.number(other, column) or 0) < 1 for other in table.rows):
                problem = f"this could be {given[key]:g} % or {100 * given[key]:g} %."
                raise table.error(row, column, f"{problem} Write % in each cell.")
            given[key] /= 100
        elif unit not in ("", "1", "–", "dimensionless", "unitless", "none"):
            raise table.error(row, column, f"the {key} has no unit. Give a fraction, or write %.")
    return given


def _constant(given: Numbers) -> float:
    value = given.get("mean", given.get("median", given.get("characteristic", math.nan)))
    if not math.isfinite(value):
        raise ValueError("A constant needs a finite number in the column mean.")
    if any(map(given.get, ("std", "cov", "dispersion", "shift"))):
        raise ValueError("A constant has no std or cov, nor a shift. Name a distribution for it.")
    return float(value)


def _states(table: Table, row: int, column: int) -> dict[Any, Any]:
    """The probability of each state, from a cell such as `4:0.9 3:0.1`."""
    text = str(table.rows[row][column]).strip("{}")
    pairs = _STATE.findall(text)
    states = {_label(table, row, column, label): table.number(row, column, p) for label, p in pairs}
    if _STATE.sub("", text) or len(states) < len(pairs):
        cure = "Write each state once with its probability in a column values, as 4:0.9 3:0.1."
        raise table.error(row, None, f"the states of this Discrete cannot be read. {cure}")
    return states


def _tests(table: Table, row: int, column: int) -> list[float | None] | None:
    """The results in a cell such as `31.2; 28.4; 35.0`. A single number is not taken for a test."""
    text = str(table.rows[row][column]).strip("[]; ")
    if not _SEPARATOR.search(text) and _SPACED_THOUSANDS.search(text):
        problem = "a space could separate two tests, or thousands. Write ; between the tests."
        raise table.error(row, column, problem)
    parts = _SEPARATOR.split(text) if _SEPARATOR.search(text) else text.split()
    return [table.number(row, column, part) for part in parts] if len(parts) > 1 else None


def _label(table: Table, row: int, column: int, text: str) -> Any:
    """A state as g gets it: a whole number, another number, a truth value or a word."""
    if re.fullmatch(r"[+-]?\d+", text):
        return int(text)
    if readings(text):
        return table.number(row, column, text)
    return {"true": True, "false": False}.get(text.lower(), text.strip("'\""))
