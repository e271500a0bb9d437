"""The code in the README and the manual runs, and its assertions hold."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: blocks
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("name", PAGES)
def test_page(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in PAGES[name]:
        if "distributed" in block:
            pytest.importorskip("distributed")
            names["__name__"] = "__main__"
        exec(compile(block, name, "exec"), names)
    promised = re.findall(r"print\(.*\)  # ([\d.]+)", "".join(PAGES[name]))
    assert capsys.readouterr().out.split() == promised
