"""The code in the README and the docs runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

import cdkf_tf

ROOT = Path(__file__).parent.parent
PAGES = {
    str(path.relative_to(ROOT)): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
CODE = {
    name: re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    for name, path in PAGES.items()
}


@pytest.mark.parametrize("page", [name for name in PAGES if CODE[name]])
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(CODE[page]), page, "exec"), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for file, anchor in re.findall(
        r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", PAGES[page].read_text("utf-8")
    ):
        target = PAGES[page].parent / (file or PAGES[page].name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_all_that_is_public():
    """A name counts only as a whole word in code, and not within a signature's arguments."""
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.md"))
    code = re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL)
    named = set(re.findall(r"\w+", re.sub(r"\([^()]*\)", " ", " ".join(code))))
    kinds = [getattr(cdkf_tf, name) for name in cdkf_tf.__all__]
    classes = [kind for kind in kinds if isinstance(kind, type) and not issubclass(kind, Exception)]
    members = [name for kind in classes for name in dir(kind) if name[0] != "_"]
    assert [name for name in cdkf_tf.__all__ + members if name not in named] == []


def test_the_readme_leads_to_every_page():
    readme = PAGES["README.md"].read_text("utf-8")
    assert [name for name in PAGES if name != "README.md" and f"]({name})" not in readme] == []
