import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import QUICK, QUICK_WORDS, assert_certified, binding_market, result_in, tensor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dualfolio as df

BRIEF = {"iterations": 12, "steps": 4, "certificate": QUICK}


def test_solve_is_quiet_and_writes_nothing(capfd, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    solution = df.solve(df.Heston(), **BRIEF)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list
    assert not list(tmp_path.iterdir())
    assert solution.weights().tolist() == solution.result["weights"]


def test_weights_broadcast_in_natural_units():
    solution = df.solve(df.KimOmberg(), df.Crra(5), **BRIEF)
    sharpe = np.array([-0.1, 0.2, 0.5])
    np.testing.assert_allclose(solution.weights(1.0, 7.0, sharpe)[:, 0], sharpe / (5 * 0.18))
    assert solution.weights(np.array([[0.0], [0.5]]), 1.0, sharpe).shape == (2, 3, 1)
    for bad, key in (
        ({"t": 2}, "horizon"),
        ({"wealth": -1}, "wealth"),
        ({"state": np.nan}, "Sharpe"),
        ({"t": "x"}, "t,"),
    ):
        with pytest.raises(df.InputError, match=key):
            solution.weights(**bad)


MANDATE = df.Mandate(-0.3, 1.0, net_max=0.9, gross_max=1.2)
POLICIES = {
    "hedged": (df.Heston(), df.NonHara(), df.Box(0, 1.5), {}),
    "paper": (df.Vasicek(), df.Log(), df.Ball(1), {"recipe": "paper"}),
    "primal": (df.Factors(3, 2), df.Crra(3), df.Simplex(), {"method": "bsde_primal"}),
    "dual": (df.KimOmberg(), df.NonHara(), df.Box(0, 1), {"method": "bsde_dual"}),
    "mandate": (binding_market(), df.Crra(2), MANDATE, {}),
}
RUN_EXPORT = """
import json, sys, torch
sys.modules["dualfolio"] = None
inputs = [torch.tensor(x, dtype=torch.float64) for x in json.loads(sys.argv[2])]
print(torch.export.load(sys.argv[1]).module()(*inputs).tolist())
"""


def test_a_run_that_reads_no_file_does_not_wait_for_pandas():
    code = f"import sys, dualfolio as df; df.solve(df.BlackScholes(), **{BRIEF}); print('pandas' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "mandate")) for name in POLICIES]
)
def test_a_policy_survives_loading_and_runs_exported_without_the_package(tmp_path, name):
    *parts, options = POLICIES[name]
    solution = df.solve(*parts, horizon=0.5, folder=tmp_path, report=False, **BRIEF, **options)
    inputs = [0.0, 0.2, 0.45], [0.7, 1.0, 1.6], (parts[0].initial_state[0].numpy() * [[1.0], [0.8], [1.3]]).tolist()
    loaded = df.load(tmp_path)
    assert loaded.result == solution.result
    np.testing.assert_array_equal(loaded.weights(*inputs), solution.weights(*inputs))
    loaded.export(tmp_path / "policy.pt2")
    if name != "mandate":  # One fresh process is enough to show that the package isn't needed.
        exported = torch.export.load(tmp_path / "policy.pt2").module()(*map(tensor, inputs))
        np.testing.assert_allclose(exported, solution.weights(*inputs), atol=1e-5)
        return
    command = [sys.executable, "-c", RUN_EXPORT, tmp_path / "policy.pt2", json.dumps(inputs)]
    exported = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    np.testing.assert_allclose(exported, solution.weights(*inputs), atol=1e-5)


@pytest.fixture(scope="module")
def merton():
    """The best weight is 0.5."""
    return df.solve(df.BlackScholes(0.02, 0.08, 0.04), df.Crra(3), df.Box(0, 1), horizon=5)


@pytest.mark.parametrize("strategy", [[0.8], {"stock": 0.8}, lambda t, wealth, state: 0.8 + 0 * wealth])
def test_audit_of_a_fixed_weight_matches_the_closed_form(merton, strategy):
    audit = df.audit(merton, strategy)
    assert audit.loss_bp == pytest.approx(1e4 * 3 * 0.04 * 0.3**2 / 2, abs=1e-3)
    assert audit.interval_bp[0] <= 54 <= audit.interval_bp[1] < audit.interval_bp[0] + 0.01
    assert audit.within_limits


def test_audit_of_a_glide_path_and_of_a_breach(merton):
    low, high = df.audit(merton, lambda t, wealth, state: 1 - t / 5).interval_bp
    assert low <= 1e4 * 0.06 / 12 <= high < low + 0.5
    assert not df.audit(merton, [1.5]).within_limits
    for bad in ([0.5, 0.5], {"stok": 1}, lambda t, wealth, state: np.ones((3, 3))):
        with pytest.raises(df.InputError):
            df.audit(merton, bad)


def test_audit_from_the_command_line(command):
    status, output, _ = command("market=black_scholes utility=log audit=[0.6] report=false hydra.run.dir=run")
    assert (status, "give up 32.00 bp" in output) == (0, True)
    assert "give up 2.00 bp" in command("resume=run audit={stock:0.9}")[1]
    assert result_in("run")["audit"]["loss_bp"] == pytest.approx(2)


OWN_PARTS = """
import torch
import dualfolio as df

class Reverting(df.Market):
    def __init__(self, start=0.3):
        super().__init__(["stock"], initial_state=[start], mixing=[[-0.9, 0.19**0.5]])

    def coefficients(self, t, state):
        return df.Coefficients(0.03, 0.18 * state, df.Diagonal(torch.full_like(state, 0.18)))

    def dynamics(self, t, state):
        return 0.25 * (0.3 - state), torch.full_like(state, 0.15)

class Shifted(df.Utility):
    def value(self, wealth):
        return 7 - wealth**-2 / 2

class Capped(df.Constraint):
    def project(self, point):
        return point.clamp(max=50)
"""


@pytest.mark.slow
def test_own_parts_work_by_config_dir_and_from_python(command, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/own_parts.py").write_text(OWN_PARTS)
    for group, name in (("market", "Reverting"), ("utility", "Shifted"), ("constraint", "Capped")):
        (tmp_path / "mine" / group).mkdir()
        (tmp_path / "mine" / group / "own.yaml").write_text(f"_target_: own_parts.{name}")
    words = "--config-dir mine market=own utility=own constraint=own iterations=25 export=true hydra.run.dir=run"
    assert command(words)[::2] == (0, "")
    with pytest.raises(df.InputError, match="never run code"):
        df.load("run")
    own = sys.modules["own_parts"]
    parts = {"market": own.Reverting(), "utility": own.Shifted(), "constraint": own.Capped()}
    exact = 7 + df.solve(df.KimOmberg(), df.Crra(3), **BRIEF).reference
    assert_certified(df.load("run", **parts), width_bp=1, exact=exact)
    for method in ("bsde_primal", "bsde_dual"):
        assert_certified(df.solve(**parts, method=method, steps=4, iterations=40, certificate=QUICK), 10, exact)
    with pytest.raises(df.InputError, match=r"market\.start was 0\.3"):
        df.load("run", **{**parts, "market": own.Reverting(0.4)})


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    market = df.BlackScholes(0.02, [0.1, 0.01, 0.05], 0.04, ["<b>x</b>", "$\\frac{$", "_腾讯"])
    df.solve(market, constraint=df.Simplex(), folder=tmp_path, **BRIEF)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 1
    assert "no borrowing" in page
    assert len(EventAccumulator(str(tmp_path)).Reload().Tags()["images"]) == 1


def test_the_report_can_be_switched_off(command, tmp_path):
    assert command(QUICK_WORDS, "hydra.run.dir=run")[0] == 0
    assert not (tmp_path / "run/report.html").exists()
