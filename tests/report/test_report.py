import base64
import dataclasses
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
from rich.console import Console

import pensionjax as pj
from pensionjax.analysis.content import number, percent
from pensionjax.io import load_run
from pensionjax.io.saved.runs import provenance
from pensionjax.report import figures, terminal, write_report
from pensionjax.report.story import story_of

SAVED = Path(__file__).parents[1] / "io" / "format_1"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append((self.tags[-1], data))

    def text_of(self, tag):
        return [text for inside, text in self.texts if inside == tag]

    def images(self):
        encoded = [link.partition(",")[2] for link in self.links if link.startswith("data:")]
        return [ElementTree.fromstring(base64.b64decode(data)) for data in encoded]


@pytest.mark.parametrize(
    ("name", "headline"),
    [
        ("accumulation", lambda summary: f"{summary['certainty_equivalent']:.3f}"),
        ("life_cycle", lambda summary: f"{100 * summary['annuitisation_ratio']:.1f}%"),
        ("fund", lambda summary: f"{summary['pension_per_contribution']:.3f}"),
    ],
)
def test_the_page_is_self_contained_and_gives_the_answer_first(name, headline, tmp_path):
    run = load_run(SAVED / name)
    write_report(run, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert headline(run.summary) in page.text_of("dd")
    assert page.tags.index("dd") < page.tags.index("h2")
    assert page.text_of("h2") == ["Glide path", "Outcomes", "Costs", "Assumptions", "Accuracy"]
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert len(page.images()) >= 4
    with pytest.raises(pj.InputError, match="exists already"):
        write_report(run, tmp_path / "report.html")


def test_users_text_stays_text(tmp_path):
    run, title, name = load_run(SAVED / "accumulation"), "<b>Smith & Co</b> [red]", "<i>$\\frac$ 年金"
    study = dataclasses.replace(run.study, title=title + "\x1b", strategies={name: pj.accumulation.Static()})
    run = dataclasses.replace(run, study=study, summary=run.summary | {"cost_percent": {name: jnp.array(2.5)}})
    write_report(run, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not {"b", "i"} & set(page.tags)
    assert page.text_of("h1") == [title + " "]
    assert {name, "2.50%"} <= set(page.text_of("td"))
    assert name in page.images()[-1].itertext()
    console = Console(width=200, color_system=None)
    with console.capture() as printed:
        console.print(terminal.summary(story_of(run, provenance())))
    assert title in printed.get()
    assert "\x1b" not in printed.get()


def test_figures_show_the_simulation():
    run = load_run(SAVED / "life_cycle")
    line = figures(run)["glide_path"].axes[0].lines[0]
    np.testing.assert_array_equal(line.get_xdata(), run.simulation.times)
    np.testing.assert_allclose(line.get_ydata(), np.median(run.simulation.history["equity_share"], axis=0))


def test_numbers_in_words():
    assert [number(x) for x in (24.4681, 0.169842, 123456.7, 2e-13, -0.0)] == [
        "24.47",
        "0.1698",
        "123,457",
        "2e-13",
        "0",
    ]
    assert [percent(x) for x in (0.1234, -1e-9, np.nan)] == ["12.3%", "0.0%", "n/a"]
