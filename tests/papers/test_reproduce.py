"""The report on the papers. The expected numbers were computed with SciPy."""

import base64
import html
import re
import subprocess
import sys

import pytest

from jaxpop import InputError
from jaxpop.papers.paper import Claim, Verdict
from jaxpop.papers.reproduce import PAPERS, chosen
from jaxpop.study.examples import examples


@pytest.mark.parametrize(
    ("published", "found", "verdict"),
    [
        ("0.12", 0.12541, Verdict.agrees),
        ("0.120", 0.12541, Verdict.close),
        ("0.03", 0.01298, Verdict.differs),
        ("-13.3", -13.27, Verdict.agrees),
        ("0.5", float("nan"), Verdict.differs),
        ("u alone", "u alone", Verdict.agrees),
        ("u alone", "u and v", Verdict.differs),
    ],
)
def test_a_verdict_follows_the_printed_digits(published, found, verdict):
    assert Claim("", "", published, lambda results: results).compared(found)[1] is verdict


def test_the_report_shows_every_study_of_every_paper():
    shown = {f"{paper.name}/{study}" for paper in PAPERS.values() for study in paper.studies}
    assert shown == {name for name in examples() if "/" in name}


def test_papers_are_chosen_by_name():
    assert chosen([]) == chosen(["all"]) == list(PAPERS.values())
    assert [paper.name for paper in chosen(["budyansky_2023"])] == ["budyansky_2023"]
    with pytest.raises(InputError, match=r"no paper 'budyansky2023'.*budyansky_2023"):
        chosen(["budyansky2023"])


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduce")
    subprocess.run([sys.executable, "-m", "jaxpop", "reproduce"], cwd=folder, check=True)
    return (folder / "out/reproduce/report.html").read_text("utf-8")


NUMBERS = {
    "α from which the invader takes over": [0.01298],
    "α from which the resident returns": [0.12541],
    "α₁ at which the edges": [0.018794],
    "α₂ of near-multistability at α₁ = 0.06, η₂ = 4.5": [0.085362],
    "α₂ of near-multistability at α₁ = 0.06, η₂ = 3.5": [0.074578],
    "α₂ of near-multistability at α₁ = 0.0, η₂ = 3.5": [0.002896],
    "I* at": [92.7],
    "The observed shift": [93.2],
    "α₁ at which the mean density peaks": [0.014679],
    "The first peak": [880.646, 140.600],
    "The least ln(N/K) at rτ = 5": [-137.3139],
    "rτ from which swings grow": [10.6029],
}
DIFFERENCES = {
    "budyansky_tsybulin_2015": ["Fig. 2", "Fig. 4, curve 1"],
    "budyansky_tsybulin_2022": [],
    "budyansky_tsybulin_2023": ["Fig. 3a", "Fig. 4c", "Fig. 6b"],
    "budyansky_2023": ["Fig. 3a", "Fig. 5, text", "Hypothesis 1.1"],
    "perevaryukha_2022": ["Fig. 2", "Text", "Text", "Text", "Eq. 13"],
}


def claims(text):
    rows = (re.findall(r"<td>(.*?)</td>", line) for line in text.splitlines())
    return [[html.unescape(cell) for cell in row] for row in rows if len(row) == 5]


@pytest.mark.slow
def test_the_report_holds_the_known_numbers_and_differences_and_all_its_figures(report):
    for start, expected in NUMBERS.items():
        (computed,) = (row[3] for row in claims(report) if row[1].startswith(start))
        assert list(map(float, computed.split(","))) == pytest.approx(expected, rel=6e-4), start
    for section in report.split('<h2 id="')[1:]:
        name = section.partition('"')[0]
        assert [row[0] for row in claims(section) if row[4] == "differs"] == DIFFERENCES[name]
        exhibits = section.split("<h3>")[1:]
        assert len(exhibits) == len(PAPERS[name].exhibits)
        for exhibit in exhibits:
            assert exhibit.count("<img") >= 1
    sources = re.findall(r'src="([^"]*)"', report)
    pictures = [base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in sources]
    assert all(picture.startswith(b"\x89PNG") for picture in pictures)
    assert report.count("<h2") == len(PAPERS)
