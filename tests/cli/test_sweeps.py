import csv
import subprocess
import sys

import pytest
from helpers import QUICK_WORDS, ROOT, result_in

from dualfolio.report.tables import markdown_text, spreadsheet_text
from dualfolio.support import storage


def table_in(folder):
    with (folder / "table.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_failed_job_stops_nothing_and_a_finished_one_is_skipped(command, tmp_path):
    words = f"-m horizon=0.2,-1,0.3 {QUICK_WORDS} hydra.sweep.dir=sweep"
    assert command(words)[0] == 2
    rows = table_in(tmp_path / "sweep")
    assert [(row["horizon"], row["status"]) for row in rows] == [("0.2", "ok"), ("-1", "failed"), ("0.3", "ok")]
    assert result_in("sweep/1")["reason"] == rows[1]["reason"]
    assert rows[1]["reason"] in (tmp_path / "sweep/table.md").read_text()
    assert command(words.replace("-1,0.3", "0.25,0.4"))[0] == 2
    again = table_in(tmp_path / "sweep")
    assert [row["status"] for row in again] == ["ok", "ok", "failed"]
    assert again[0]["seconds"] == rows[0]["seconds"]
    assert result_in("sweep/2")["value"] == float(rows[2]["value"])


def test_users_text_stays_text_in_tables():
    assert markdown_text("<b>a|b</b>\n_c") == r"\<b\>a\|b\</b\> \_c"
    assert [spreadsheet_text(cell) for cell in ("=1+1", "-1", -2.0, "@x")] == ["'=1+1", "-1", -2.0, "'@x"]


def train(words):
    done = subprocess.run([sys.executable, ROOT / "train.py", *words.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
def test_a_launcher_gives_the_single_process_results(command, tmp_path, launcher):
    train(f"-m hydra/launcher={launcher} seed=0,1 {QUICK_WORDS} hydra.sweep.dir=sweep")
    assert command("seed=1", QUICK_WORDS, "hydra.run.dir=single")[0] == 0
    assert float(table_in(tmp_path / "sweep")[1]["value"]) == result_in("single")["value"]


@pytest.mark.slow
def test_two_ranks_give_one_result_that_agrees_with_one_process(command, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    words = "method=bsde_dual steps=8 iterations=60 certificate.paths=2048 certificate.steps=16 report=false"
    launcher = "-m hydra/launcher=joblib hydra.launcher.n_jobs=2"  # Its workers have a start method of their own.
    assert train(f"{launcher} {words} trainer.devices=2 hydra.sweep.dir=two").stdout.count(": ok") == 1
    assert command(words, "hydra.run.dir=one")[0] == 0
    one, two = result_in("one"), result_in("two/0")
    assert two["interval"][0] < one["value"] < two["interval"][1]
    assert two["weights"] == pytest.approx([0.9623], abs=0.01)
    assert two["weights"] != one["weights"]  # The second rank's paths had a say.
    assert storage.read(tmp_path / "two/0/checkpoint.pt")["iteration"] == 60
