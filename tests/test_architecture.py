import ast
import re
import tomllib
from collections import Counter

import pytest
from helpers import ROOT

import dualfolio as df

SOURCE = ROOT / "src" / "dualfolio"
LAYERS = [
    "errors validation support",
    "markets utilities constraints",
    *("reading", "data fitting", "problems", "policies", "certificate", "continuous dated", "methods"),
    *("references", "report", "runs", "backtesting", "api", "cli"),
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
MODULES = [path for path in sorted(SOURCE.rglob("*.py")) if path != SOURCE / "__init__.py"]


def home(path):
    return path.relative_to(SOURCE).parts[0].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way_and_only_the_command_line_knows_hydra():
    for path in MODULES:
        for name in imports(path):
            top, _, rest = name.partition(".")
            assert top not in ("hydra", "omegaconf") or home(path) == "cli", (path, name)
            assert top != "dualfolio" or LEVEL[rest.partition(".")[0]] <= LEVEL[home(path)], (path, name)


@pytest.mark.parametrize("package", ["methods", "certificate", "policies", "continuous", "dated"])
def test_solvers_never_name_a_market_utility_or_constraint(package):
    bases = (df.Market, df.Utility, df.Constraint)
    parts = [getattr(df, name) for name in df.__all__]
    names = {
        part.__name__ for part in parts if isinstance(part, type) and issubclass(part, bases) and part not in bases
    }
    assert "Heston" in names
    for path in (SOURCE / package).rglob("*.py"):
        # A user's strategy is valued as it is, in the widest set that its kind of trading allows.
        widest = {"Unconstrained", "Simplex"} if path.name == "strategies.py" else {"Unconstrained"}
        assert not {name.rpartition(".")[2] for name in imports(path)} & (names - widest), path
        assert not re.search(
            r"isinstance\([\w.]*(market|utility|constraint)\b(?!\.volatility)", path.read_text("utf-8")
        ), path


def test_neither_engine_imports_the_other():
    for path in MODULES:
        other = {"continuous": "dated", "dated": "continuous"}.get(home(path))
        assert not any(name.startswith(f"dualfolio.{other}.") for name in imports(path)), path


def test_few_lines_ask_which_features_there_are():
    asks = re.compile(
        r"\.has_(costs|income|spending)\b(?! =)|(if|and) problem\.(is_for_savers|parts)|not problem\.features"
        r'|get\("spending"\)|"(holdings|income|spending)" in |isinstance\(spending|kinds <= '
        r"|cost\.any\(|inflows\[1:\]\.any\("
    )
    lines = [(path, line) for path in MODULES for line in path.read_text("utf-8").splitlines() if asks.search(line)]
    assert 0 < len(lines) <= 25, lines
    assert not {path.stem for path, _ in lines} & {"step", "dual", "policy", "marginal_value", "dated_smp", "variates"}


def test_no_folder_has_over_twelve_modules():
    assert max(Counter(path.parent for path in MODULES).values()) <= 12


def test_every_package_is_installed_and_few_modules_lie_loose():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(SOURCE.parent).parts) for path in MODULES}
    assert set(listed) == found | {"dualfolio.conf"}
    assert len(list(SOURCE.glob("*.py"))) <= 4
