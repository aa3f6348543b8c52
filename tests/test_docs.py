import json
import re
from pathlib import Path

import pytest

from pensionjax.cli import main

ROOT = Path(__file__).parents[1]
WRITTEN = [path for path in sorted(ROOT.glob("docs/**/*.md")) if path.parent.name != "reference"]  # that is generated
PAGES = {str(path.relative_to(ROOT)): path for path in [ROOT / "README.md", *WRITTEN]}
LONG = ["analysis", "extending", "fund", "life-cycle", "methods", "objectives", "problems", "projection", "results"]
MARKS = {f"docs/{page}.md": pytest.mark.slow for page in LONG}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [pytest.param(page, marks=MARKS.get(page, ())) for page in PAGES if examples(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["init", "life_cycle", "--out", "my_study.toml"])
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page, "exec"), names)
    assert "pj" in names


def test_the_retiree_is_the_same_on_every_page():
    cells = json.loads((ROOT / "docs" / "tutorials" / "own-model.ipynb").read_text(encoding="utf-8"))["cells"]
    texts = ["".join(cell["source"]) + "\n" for cell in cells] + [text for page in PAGES for text in examples(page)]
    found = [match[0] for text in texts if (match := re.search(r"class Retiree.*?\nmodel = .*?\n", text, re.DOTALL))]
    assert (len(found), len(set(found))) == (3, 1)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
