import csv
from html.parser import HTMLParser

import pytest

import baselines
import macgym
from macgym import Scenario, Terminal
from macgym.solver.real import simulated
from macgym_lab.comparison import compare
from macgym_lab.report import save_comparison


@pytest.fixture(autouse=True)
def short_tuning(monkeypatch):
    for module in (baselines.tuning, simulated):
        monkeypatch.setattr(module, "TUNING_SLOTS", 4000)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    "name", ['=1+1<script>alert("x")</script>', "@$\\oops{$ [/bold] 信道", "\t-2;=3"]
)
def test_names_stay_plain_text(name, tmp_path):
    scenario = Scenario(Scenario.load("fading-2").terminals, name=name)
    comparison = compare(scenario, {name: lambda z, _: 2}, schemes=["optimal"])
    save_comparison(comparison, tmp_path)
    page = Page((tmp_path / "report.html").read_text())
    assert page.text.count(name) >= 3
    assert "script" not in page.tags
    assert sum(link.startswith("data:image/png") for link in page.links) == 6
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert name.strip() in str(comparison)
    with open(tmp_path / "comparison.csv") as file:
        row = list(csv.DictReader(file))[1]
    assert row["scenario"] == row["scheme"] == "'" + name.strip().replace(";", ",")


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:(matplotlib|pyparsing)")
@pytest.mark.parametrize(
    "terminals",
    [
        [Terminal(0, 1, 2)],
        [Terminal(1), Terminal(0)],
        pytest.param(
            [Terminal([0, 1], n + 1, 1 + (n < 2)) for n in range(9)], marks=pytest.mark.slow
        ),
    ],
)
def test_unusual_scenarios_make_a_report(terminals, tmp_path):
    comparison = compare(Scenario(terminals), slots=500, beta=0.9)
    save_comparison(comparison, tmp_path)
    assert len(comparison.rows) == len(baselines.SCHEMES) + 1
    assert "tdma-best" in Page((tmp_path / "report.html").read_text()).text


def test_simulated_rows_share_their_random_numbers():
    extra = {name: macgym.FunctionScheduler(lambda z, _: 2, stationary=False) for name in "ab"}
    first, second = compare("near-far", extra, schemes=[], slots=1000).rows
    assert (
        first.power
        == second.power
        != compare("near-far", extra, schemes=[], slots=1000, seed=1).rows[0].power
    )


def test_a_negative_gap_is_explained():
    assert "off the grid" in str(compare("fading-3", schemes=["dd"], slots=50_000, beta=0.999))
