import re
import shlex

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        "../README.md",
        "quant.md",
        "python.md",
        "learning.md",
        "researcher.md",
        "planner.md",
    ],
)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, command):
    (tmp_path / "src").symlink_to(ROOT / "src")
    blocks, names = re.findall(r"```(sh|python|yaml)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S), {}
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            (tmp_path / "mandate.yaml").write_text(code)
        else:
            for line in code.replace("\\\n", " ").replace("scripts/test", "#").splitlines():
                if not (words := shlex.split(line, comments=True)):
                    continue
                program, *words = words
                brief = ["iterations=3", "certificate.paths=512"] * ("trading=dated" in words or "example=" in line)
                assert program == "scripts/run"
                assert command(*words, *brief)[0] == 0


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], page
