"""The README and the manual show real output, and leave out no page and no public name."""

import doctest
import re
from pathlib import Path

import pytest

import bmnet

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))
PYCON = re.compile(r"^```pycon\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


def examples_in(text):
    for block in PYCON.finditer(text):
        for example in doctest.DocTestParser().get_examples(block[1]):
            example.lineno += text.count("\n", 0, block.start(1))
            yield example


@pytest.mark.parametrize(
    "page",
    [README, *(page for page in PAGES if PYCON.search(read(page)))],
    ids=lambda page: page.name,
)
def test_pycon_blocks_show_real_output(page, tmp_path, monkeypatch):
    """The blocks of one page share their names, and an empty folder."""
    monkeypatch.chdir(tmp_path)
    examples = list(examples_in(read(page)))
    assert examples
    test = doctest.DocTest(examples, {"__name__": "__main__"}, page.name, str(page), 0, None)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    report = []
    failed = doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=report.append)[0]
    missing = re.search(r"(ModuleNotFound|MissingExtra)Error: .*'(torch|jax)'", "".join(report))
    if missing:
        pytest.skip(f"{page.name} needs {missing[2]}, which the test extra leaves out")
    if failed:
        pytest.fail("".join(report), pytrace=False)


def test_readme_links_every_page_and_nothing_that_is_missing():
    links = re.findall(r"\]\((?!https?:)([^)#]+)", read(README))
    targets = {ROOT / link for link in links}
    assert [target for target in targets if not target.exists()] == []
    assert [page.name for page in PAGES if page not in targets] == []


def test_api_page_has_every_public_name():
    documented = re.findall(r"^\.\. auto\w+:: (\w+)", read(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert set(bmnet.__all__) - set(documented) == set()
