"""The report as one HTML page that needs no other file."""

import base64
import io
import itertools
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from jaxpop.papers.paper import Exhibit, Paper, Results, Verdict
from jaxpop.study.result import versions

_DPI = 110
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72em;
  margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2.5em; border-top: 2px solid #222; padding-top: .6em }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3em .6em; border-bottom: 1px solid #ddd }
small { display: block; color: #555 }
img { max-width: 100%; vertical-align: top; margin: .4em }
code { font-size: .85em; color: #555 }
.differs { background: #fdf0d9 }
"""


class Section(NamedTuple):
    paper: Paper
    verdicts: Counter[Verdict]
    html: str


def _image(figure: Figure, description: str) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=_DPI)
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _comment(result: xr.Dataset) -> str:
    """What the head of a study file says: what it shows, and what was chosen for it."""
    lines = itertools.takewhile(lambda line: line[:1] == "#", result.attrs["study"].splitlines())
    return " ".join(line.lstrip("# ") for line in lines)


def _exhibit(paper: Paper, exhibit: Exhibit, results: Results) -> Iterator[str]:
    yield f"<h3>{escape(exhibit.label)}</h3>"
    for figure in exhibit.draw(*(results[name] for name in exhibit.studies)):
        yield _image(figure, exhibit.label)
    for name in exhibit.studies:
        warned = json.loads(results[name].attrs["warnings"])
        yield f"<p>{escape(_comment(results[name]))} <code>jaxpop run {paper.name}/{name}</code>"
        yield "".join(f"<small>{escape(warning)}</small>" for warning in warned) + "</p>"


def _row(cells: Sequence[object], tag: str = "td", kind: str = "") -> str:
    return f'<tr class="{kind}">{"".join(f"<{tag}>{cell}</{tag}>" for cell in cells)}</tr>'


def section(paper: Paper, results: Results) -> Section:
    """A paper's claims beside our findings, and then its figures."""
    verdicts: Counter[Verdict] = Counter()
    parts = [
        f'<h2 id="{paper.name}">{escape(paper.title)}</h2>',
        f'<p>{escape(paper.authors)}. {escape(paper.source)}. <a href="https://doi.org/{paper.doi}">'
        f"doi:{paper.doi}</a></p><table>",
        _row(["Where", "What", "Published", "Computed", "Verdict"], "th"),
    ]
    for claim in paper.claims:
        found, verdict = claim.compared(results)
        verdicts[verdict] += 1
        what = escape(claim.what) + f"<small>{escape(claim.note)}</small>" * bool(claim.note)
        cells = [escape(claim.where), what, escape(claim.published), escape(found), verdict.name]
        parts.append(_row(cells, kind=verdict.name))
    parts.append("</table>")
    parts += [part for exhibit in paper.exhibits for part in _exhibit(paper, exhibit, results)]
    return Section(paper, verdicts, "\n".join(parts))


def tally(sections: Sequence[Section]) -> list[list[str]]:
    """The count of each verdict for each paper, headings first."""
    rows = [[s.paper.name, *(str(s.verdicts[verdict]) for verdict in Verdict)] for s in sections]
    return [["paper", *(verdict.name for verdict in Verdict)], *rows]


def page(sections: Sequence[Section]) -> str:
    made = versions()
    headings, *rows = tally(sections)
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>Published and computed</title><style>{_STYLE}</style>",
            "<h1>Published and computed</h1>",
            f"<p>Every figure and every computed entry comes from a run of jaxpop "
            f"{made['jaxpop_version']} on JAX {made['jax_version']}. The models and the ideas are "
            "their authors'. Where we differ, the cause may be a misprint, a run that stopped at "
            "a finite time, or a start or a range that we had to choose; the notes say which we "
            "think it is.</p><table>",
            _row(headings, "th"),
            *(_row([f'<a href="#{name}">{name}</a>', *counts]) for name, *counts in rows),
            "</table><p>",
            *(f"<small><b>{verdict.name}</b>: {verdict.value}</small>" for verdict in Verdict),
            "</p>",
            *(one.html for one in sections),
            "</html>\n",
        ]
    )
