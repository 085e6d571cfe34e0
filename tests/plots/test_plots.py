import base64
import html
import itertools
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import ddp
from ddp.engine.progress import History, Progress

Figure = pytest.importorskip("matplotlib.figure").Figure
Text = pytest.importorskip("matplotlib.text").Text

NAME = "<script>alert(1)</script> $\\frac$ 量"
DEMAND = np.array([2.0, 5.0, 8.0, 4.0])
PATHS = {"demand": np.column_stack((0 * DEMAND, DEMAND))}


def model(paths=PATHS, sense=1):
    def stage(s, t):
        stock = s.state(NAME, 2, initial=0, lb=0, ub=[10, 0] if t == 0 else 0)
        short = s.variable("short", lb=0)
        if t:
            s.add(short >= s.uncertain("demand", paths["demand"][:, 1], support=ddp.Box(0, 12)) - stock.incoming[0])
        cost = 3 * short + stock.outgoing.sum()
        s.minimize(cost) if sense > 0 else s.maximize(-cost)

    return ddp.Model(stage, stages=2)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def tuned():
    def fit(paths, radius):
        return ddp.solve(model(paths), ddp.Nested(radius))

    return ddp.cross_validate(fit, PATHS, {"radius": [2, 0, 1]}, cv=2)


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_bounds_shows_the_history_and_names_an_infinite_side(ax):
    result = ddp.solve(model(), certify=False, iterations=4)
    assert ddp.plots.bounds(result, over="iteration", ax=ax) is ax
    assert lines(ax)["lower bound"].tolist() == [[1, 2, 3, 4], result.history.lower_bound.tolist()]
    assert np.isnan(lines(ax)["upper bound (infinite)"][1]).all()


@pytest.mark.parametrize("sense", [1, -1])
def test_the_true_value_function_lies_between_the_two_curves(ax, sense):
    ddp.plots.value_function(ddp.solve(model(sense=sense)), 0, NAME, 0, ax=ax)
    (x, lower), (_, upper) = lines(ax)["lower bound"], lines(ax)["upper bound"]
    true = sense * 3 * np.maximum(DEMAND - x[:, None], 0).mean(axis=1)
    assert (x[0], x[-1]) == (0, 10) and (upper - lower).min() < 1e-6
    assert not (lower > true + 1e-7).any() and not (upper < true - 1e-7).any()


def test_a_fan_has_the_median_and_the_bands(ax):
    simulation = ddp.solve(model()).policy.simulate(PATHS)
    ddp.plots.fan(simulation, "short", coverage=[1.0], ax=ax)
    assert lines(ax)["median"][1] == pytest.approx([0, 0])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(8 - 5)
    with pytest.raises(ddp.ModelError, match="shape"):
        ddp.plots.fan(simulation, NAME, 2, ax=ax)


def test_the_plots_of_a_cross_validation_show_its_table(ax, tuned):
    table = tuned.to_frame()
    assert ddp.plots.cost_by_radius(tuned, ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == table.sort_values("radius")[["radius", "score"]].to_numpy().tolist()
    other = ddp.plots.frontier(tuned, ax=Figure().subplots())
    assert other.collections[0].get_offsets().tolist() == table[["std", "mean"]].to_numpy().tolist()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_is_self_contained_answers_first_and_keeps_names_as_text(tmp_path, tuned):
    comparison = ddp.compare({NAME: tuned}, PATHS)
    ddp.write_report(tuned, tmp_path / "a.html", comparison=comparison, title=NAME)
    page = Page(tmp_path / "a.html")
    assert "script" not in page.tags and NAME in page.text
    assert page.text.index(f"{tuned.result.lower_bound:.8g}") < page.text.index("First decision")
    assert len(page.sources) == page.tags.count("img") >= 8
    pictures = [base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")) for source in page.sources]
    words = "".join(word for picture in pictures for word in ElementTree.fromstring(picture).itertext())
    assert NAME in words


def test_reports_of_rules_and_of_a_run_with_no_bounds(tmp_path):
    ddp.write_report(ddp.solve_rules(model(sense=-1), PATHS, rule="multi"), tmp_path / "a.html")
    assert "reward of -7.25" in Page(tmp_path / "a.html").text
    ddp.write_report(ddp.solve(model(), iterations=0), tmp_path / "a.html")
    assert "no bound" in Page(tmp_path / "a.html").text


def test_a_missing_matplotlib_gets_a_plain_message(monkeypatch, tuned):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ddp.Error, match="pip install matplotlib"):
        ddp.plots.frontier(tuned)


@pytest.fixture(scope="module")
def money():
    """A cross-validation over years, and a comparison of seven policies whose costs have eight digits."""

    def costly(paths):
        def stage(s, t):
            stock = s.state("stock", initial=0, lb=0, ub=10)
            s.variable("year", lb=2015, ub=2015)
            short = s.variable("short", lb=0)
            s.add(short >= s.uncertain("demand", paths["demand"][:, t], support=ddp.Box(0, 12)) - stock.incoming)
            s.minimize(7654321.1 * (3 * short + stock.outgoing))

        return ddp.Model(stage, stages=2)

    def fit(paths, radius, since=None):
        return ddp.solve(costly(paths), ddp.Nested(radius))

    study = ddp.cross_validate(fit, PATHS, {"radius": [0, 0.125], "since": [2015.0]}, cv=2)
    return study, ddp.compare({f"nested, radius {k / 3:.2}": fit(PATHS, k / 3) for k in range(7)}, PATHS)


@pytest.fixture(scope="module")
def report(money, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "a.html"
    ddp.write_report(money[0], path, comparison=money[1])
    return path


def test_a_report_has_words_for_fields_and_writes_years_as_years(report):
    words = Page(report).text.partition("Choice of parameters")
    assert "Nested with radius" in words[0] and "year2015" in words[0] and "since = 2015" in words[2]
    for raw in ("2,015", "mean_low", "score_error", "cvar", "difference_", "=False", "=None"):
        assert raw not in "".join(words)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_no_window_clips_the_report(report):
    """The report allows no script, so a page around it measures it."""
    source = html.escape(report.read_text("utf-8"))
    frames = "".join(f'<iframe width="{width}" srcdoc="{source}"></iframe>' for width in (400, 1000, 1600))
    script = """onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(
        ({contentDocument: page}) => [
            [page.documentElement, ...page.querySelectorAll("div,td,th")].some(e => e.scrollWidth > e.clientWidth + 1),
            getComputedStyle(page.querySelector("#comparison tbody tr")).display]))"""
    (outer := report.with_name("outer.html")).write_text(
        f"<meta charset=utf-8>{frames}<script>{script}</script>", "utf-8"
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = ["chromium", *flags.split(), "--disable-component-update", f"--user-data-dir={report.parent / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    shown = subprocess.run([*command, "--dump-dom", outer.as_uri()], capture_output=True, text=True, timeout=120).stdout
    assert '[[false,"block"],[false,"table-row"],[false,"table-row"]]' in shown[-200:]


def test_legends_labels_and_ticks_cover_nothing(money):
    study, comparison = money
    drawings = {
        ddp.plots.fan: study.policy.simulate(PATHS),
        ddp.plots.bounds: study.result,
        ddp.plots.cost_by_radius: study,
        ddp.plots.frontier: comparison,
    }
    for draw, subject in drawings.items():
        figure = Figure((5.6, 3.7), layout="constrained")
        ax = draw(subject, ax=figure.subplots())
        figure.draw_without_rendering()
        boxes = [ax.bbox, *(label.get_window_extent() for label in ax.get_xticklabels())]
        boxes += [Text.get_window_extent(label) for label in ax.texts]
        boxes += [legend.get_window_extent()] if (legend := ax.get_legend()) else []
        assert not any(a.fully_overlaps(b) for a, b in itertools.combinations(boxes, 2)), draw
        assert not ax.yaxis.get_offset_text().get_text()


@pytest.mark.parametrize("seconds", np.geomspace(1e-3, 1e4, 22))
def test_the_ticks_of_a_run_of_any_length_stand_apart(seconds):
    history = History(Progress(k, 1 - 1 / k, 1 + 1 / k, 2 / k, seconds * (10 + k) / 15, k) for k in range(1, 6))
    figure = Figure((5.6, 3.7), layout="constrained")
    ax = ddp.plots.bounds(history, ax=figure.subplots())
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) >= 2 and not any(a.fully_overlaps(b) for a, b in itertools.combinations(boxes, 2))
