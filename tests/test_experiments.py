import csv

import pytest
import yaml
from helpers import ROOT

EXPERIMENTS = sorted((ROOT / "conf" / "experiment").glob("*.yaml"))


@pytest.mark.parametrize("path", EXPERIMENTS, ids=lambda path: path.stem)
def test_every_experiment_runs_at_a_tiny_size(command, tmp_path, path):
    config = yaml.safe_load(path.read_text())
    swept, table = config["hydra"]["sweeper"]["params"], config["table"]
    # Every method and variant runs, at two values of the figure's axis and at one of each other number.
    fewer = [
        f"{key}={','.join(values.split(',')[: 2 if key == table.get('against') else 1])}"
        for key, values in swept.items()
        if values[0].isdigit()
    ]
    tiny = "iterations=4 recipe.batch=16 certificate.paths=256 certificate.steps=2"
    assert command("-m", f"experiment={path.stem}", tiny, *fewer)[::2] == (0, "")
    folder = tmp_path / "outputs" / "experiments" / path.stem
    with (folder / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(list(folder.glob("*/result.json"))) > 0
    assert all(float(row["low"]) <= float(row["value"]) for row in rows)
    if "rows" in table and path.stem != "non_hara":  # The paper prints only N = 50 there.
        assert any(row.get(f"paper_{table['printed'][0]}") for row in rows)
    pictures = list(folder.glob("*.png"))
    assert len(pictures) >= len(table["figures"])
    assert all(picture.name in (folder / "table.md").read_text() for picture in pictures)
