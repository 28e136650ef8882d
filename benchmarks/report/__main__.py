"""Rewrite the figures of docs/benchmarks.md and benchmarks/RESULTS.md from the result files.

With --check, write nothing, and print each target beside its measured value.
"""

import warnings
from pathlib import Path

import torchrel as tr
from benchmarks.harness import base_parser, use_one_thread
from benchmarks.report import figures, reliability, simulators, solver
from benchmarks.report.contents import Results, load, sections
from benchmarks.report.section import CHECKOUT, MEASURED
from benchmarks.report.text import NOTHING, listing, rewrite

PAGE, LONG_TABLES = "docs/benchmarks.md", "benchmarks/RESULTS.md"


def check(results: Results) -> str:
    """The targets of the pages, each problem's calls, and the comparisons with earlier releases."""
    groups = {
        name + f": {title.lower()}" * (title != MEASURED): measures
        for name, section in sections(results).items()
        for title, measures in section.columns.items()
    }
    for title, measures in simulators.against_baseline(results["simulators"]).items():
        groups[f"Real simulators against {simulators.BASELINE}: {title.lower()}"] = measures
    ours = results["default_method"]
    groups["The default method: median calls"] = reliability.call_measures(ours)
    groups["The default method against version 0.1.0"] = [solver.against_baseline(ours)]
    commits = sorted({run.get("commit") or "" for runs in results.values() for run in runs} - {""})
    return "\n".join([listing(groups), f"Measured at commits: {', '.join(commits) or 'none'}"])


def _anchor(heading: str) -> str:
    return heading.lower().replace("'", "").replace(",", "").replace(" ", "-")


def write(results: Results, root: Path) -> None:
    """Rewrite what lies between the markers of both pages under `root`, and draw the figures."""
    found = {_anchor(heading): section for heading, section in sections(results).items()}
    summaries = {name: it.summary(f"../{LONG_TABLES}#{name}") for name, it in found.items()}
    tables = {name: it.in_full() for name, it in found.items()}
    tables["simulator-models"] = simulators.model_table()
    tables["paper-figures"] = figures.draw(results["paper_batches"], root) or NOTHING
    for page, contents in ((root / PAGE, summaries), (root / LONG_TABLES, tables)):
        page.write_text(rewrite(page.read_text(encoding="utf-8"), contents), encoding="utf-8")


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--root", type=Path, default=CHECKOUT, help="the folder with both pages")
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    if not args.results.is_dir():
        parser.error(f"There is no folder {args.results}. Name one with --results.")
    results = load(args.results, args.device)
    if args.check:
        print(check(results))
        return
    use_one_thread()
    with warnings.catch_warnings(action="ignore", category=tr.ReliabilityWarning):
        write(results, args.root)


if __name__ == "__main__":
    main()
