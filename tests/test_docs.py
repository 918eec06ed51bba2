import re
import shlex
import subprocess
import sys

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", ["tutorial.md", "python.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "src").symlink_to(ROOT / "src")
    blocks, names = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S), {}
    assert len(blocks) > 2
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        else:
            program, *words = shlex.split(code.replace("\\\n", " "))
            assert program == "scripts/run"
            subprocess.run([sys.executable, ROOT / "train.py", *words], check=True)


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, unprojected in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if unprojected:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert unprojected in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                    page
                )
