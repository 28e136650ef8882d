"""The frame of the page, and its style on screen and on paper."""

from torchrel.plots._canvas import safe_text
from torchrel.report.markup import Html, tag

Sections = dict[str, list[Html]]

# The content security policy: the page may load nothing and run nothing.
_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; "
    "form-action 'none'"
)
# The project and the title are each cut to this length, so that the footer fits on one line.
_FOOTER_LENGTH = 56
# No paper size is set, so that the reader's own applies. Colour is never the only signal.
_STYLE = """
html { color-scheme: light; color: #1a1a1a; background: #fff;
  font: 15px/1.45 "Segoe UI", "Helvetica Neue", Arial, "Liberation Sans", sans-serif; }
body { max-width: 56rem; margin: 2.5rem auto; padding: 0 1.2rem; overflow-wrap: break-word; }
h1 { font-size: 1.8rem; line-height: 1.2; margin: 0; }
h2 { font-size: 1.25rem; margin: 1.9rem 0 .6rem; border-bottom: 1px solid #1a1a1a; }
h3 { font-size: 1rem; margin: 1.2rem 0 .3rem; }
h2, h3, .lead { break-after: avoid; break-inside: avoid; }
section { orphans: 1; widows: 1; }
p, ul { margin: .5rem 0; orphans: 2; widows: 2; }
ul { padding-left: 1.2rem; }
li { margin: .25rem 0; }
a { color: #005a8e; text-decoration: none; }
nav a { display: inline-block; margin-right: 1.2rem; }
.small, figcaption { font-size: .87rem; color: #444; }
.verdict { margin: 1.1rem 0; padding: .4rem 1rem; border: 1px solid #555; border-left-width: 6px; }
.verdict p:first-child { font-size: 1.2rem; font-weight: bold; }
.good { border-color: #00734f; background: #f1f9f5; }
.bad { border-color: #b34700; background: #fdf3ec; }
.open { border-color: #a87400; background: #fdf9ea; }
.table { margin: .7rem 0; overflow-x: auto; }
table { border-collapse: collapse; font-size: .93rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; text-align: right; vertical-align: top; white-space: nowrap;
  border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { padding-left: 0; }
th:last-child, td:last-child { padding-right: 0; }
thead th { border-bottom-color: #1a1a1a; vertical-align: bottom; white-space: normal; }
tbody th { font-weight: normal; }
li, main p, tr, figure, .short, .verdict { break-inside: avoid; }
.words { text-align: left; }
.long { white-space: pre-wrap; overflow-wrap: anywhere; min-width: 10rem; }
.labels th { color: #444; }
.number { white-space: nowrap; }
.free { white-space: pre-wrap; }
.signatures { width: 100%; }
.signatures th { text-align: left; vertical-align: middle; }
.signatures td { width: 35%; height: 2.2rem; border: 1px solid #999; }
.signatures td:nth-child(3) { width: 18%; }
.runs { font-size: .8rem; line-height: 1.3; }
.runs th, .runs td { padding-block: .08rem; }
.runs .long { min-width: 6rem; }
.unsafe { font-weight: bold; }
.failed { break-after: avoid; }
.failed td { border-bottom: 0; }
.error { break-inside: auto; }
.error td { text-align: left; white-space: pre-wrap; overflow-wrap: anywhere; color: #8a3700;
  font-family: ui-monospace, Consolas, monospace; }
figure { display: inline-block; vertical-align: top; width: 100%; margin: .6rem 0; }
figure.half { width: 50%; }
figure.wide { width: 62%; }
figure.narrow { width: 38%; }
figure.rows { display: block; break-inside: auto; }
figcaption { padding-right: 1rem; break-before: avoid; }
img { display: block; width: 100%; }
@media screen and (max-width: 640px) {
  figure[class] { width: 100%; overflow-x: auto; }
  .rows img { min-width: 36rem; }
  .narrow img { width: 62%; }
  table { font-size: .8rem; }
  th, td { padding-inline: .35rem; }
}
@media print {
  html { font-size: 9.5pt; }
  body { max-width: none; margin: 0; padding: 0; }
  nav { display: none; }
  th, td { padding-block: .12rem; }
  .table { overflow: visible; }
}
@page { margin: 16mm 16mm 18mm 20mm;
  @bottom-left { content: "FOOTER"; font: 7.5pt sans-serif; color: #444; }
  @bottom-right { content: counter(page) " / " counter(pages); font: 7.5pt sans-serif; } }
"""


def page(title: str, project: str | None, opening: list[Html], sections: Sections) -> str:
    """Assemble the HTML document.

    Args:
        title: The heading.
        project: The project, if any. The footer of each printed page names it and the title.
        opening: What stands between the heading and the links to the sections.
        sections: The parts of each section, by its title.

    Returns:
        The whole document.
    """
    # The footer goes into a CSS string. Every character is escaped, so that none can end it.
    names = " · ".join(safe_text(name, _FOOTER_LENGTH) for name in (project, title) if name)
    footer = "".join(f"\\{ord(c):06x}" for c in names)
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Html(_STYLE.replace("FOOTER", footer))),
    )
    links, body = [], []
    for k, (heading, parts) in enumerate(sections.items(), 1):
        name = f"{k}\N{EN SPACE}{heading}"
        links.append(tag("a", name, href=f"#section-{k}"))
        body.append(tag("section", tag("h2", name), *parts, id=f"section-{k}"))
    top = tag("header", tag("h1", title), *opening, tag("nav", *links))
    content = tag("body", top, tag("main", Html("\n".join(body))))
    return f"<!DOCTYPE html>\n{tag('html', tag('head', *head), content, lang='en')}\n"
