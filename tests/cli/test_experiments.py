import csv
import json

import pytest
import yaml
from helpers import ROOT

from dualfolio.cli.experiments.comparison import fitted_orders, with_paper

EXPERIMENTS = sorted((ROOT / "conf" / "experiment").glob("*.yaml"))
QUICK = ("heston_smp", "vasicek", "dimensions")


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem not in QUICK)) for path in EXPERIMENTS],
)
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
    if "steps" not in swept and "steps" not in config:
        tiny += " steps=2"
    if "horizon" not in swept:
        tiny += " horizon=0.2"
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
    page = (folder / "table.md").read_text()
    assert all(picture.name in page for picture in pictures)
    assert f"train.py -m experiment={path.stem} iterations=4" in page


def test_the_published_recipe_runs_only_from_a_cold_start(command, tmp_path):
    tiny = "method=bsde_primal market.assets=2 steps=2 iterations=4 certificate.paths=256"
    assert command("-m experiment=ball recipe=paper", tiny)[0] == 0
    (record,) = tmp_path.glob("outputs/experiments/ball/*/run.json")
    recipe = json.loads(record.read_text())["settings"]["recipe"]
    assert (recipe["myopic_start"], recipe["penalty"]) == (False, 1000)


def test_the_fitted_orders_are_the_slopes_in_logs():
    rows = [
        {"status": "ok", "steps": str(n), "method_error_percent": -3 / n, "train_seconds": 0.1 * n**2}
        for n in (5, 10, 50)
    ]
    (fitted,) = fitted_orders(rows, ["steps"], "steps")
    assert (fitted["order of the error in steps"], fitted["order of the time in steps"]) == (-1, 2)


def test_the_paper_is_credited_with_its_nearer_bound():
    table = {"same_problem": True, "printed": ["low", "high"], "rows": [[5, 1.0, 3.0], [10, 1.99, 2.05]]}
    row = with_paper({"exact": 2.0, "value_per_bp": 1e-4}, [10], table)
    assert (row["paper_error_bp"], row["paper_error_percent"]) == pytest.approx((100, 1))
