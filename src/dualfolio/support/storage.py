"""A run's folder. Files are written atomically, carry a format version, and are read without running code."""

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

from dualfolio.errors import InputError

FORMAT = 4
RECORD, CHECKPOINT, RESULT = "run.json", "checkpoint.pt", "result.json"
REPORT, SCHEDULE, EXPORT, PROBLEM = "report.html", "schedule.csv", "policy.pt2", "problem.yaml"
BACKTEST, BACKTEST_PLAN, BACKTEST_STATE = "backtest.csv", "backtest.json", "backtest.pt"
COHORTS, COHORT_FIGURES = "cohorts.csv", "cohorts.json"


def locate(path: str | os.PathLike[str]) -> Path:
    """A user's path, with ~ expanded, so that every library that is given it writes to the same place."""
    return Path(os.path.expanduser(path))  # noqa: PTH111, as Path.expanduser raises for a name such as ~notes.


def write_atomically(path: Path, content: bytes) -> None:
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, **content}, indent=2, allow_nan=False)
    write_atomically(path, f"{text}\n".encode())


def write_checkpoint(path: Path, content: dict[str, Any]) -> None:
    import torch

    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **content}, buffer)
    write_atomically(path, buffer.getvalue())


def read(path: Path, *required: str) -> dict[str, Any]:
    """A JSON file or a checkpoint, which must be whole, of a known format, and hold the `required` keys."""
    try:
        content = json.loads(path.read_bytes()) if path.suffix == ".json" else read_tensors(path)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except Exception as error:  # A damaged archive or pickle can raise almost anything.
        raise InputError(f"{path} is damaged or unreadable ({type(error).__name__})") from None
    version = content.get("format") if isinstance(content, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade dualfolio.")
    if version == 1:
        content = from_format_1(content)
    if version in (1, 2):
        content = from_format_2(content)
    if version in (1, 2, 3):
        content = from_format_3(content)
    if version not in range(1, FORMAT + 1) or any(key not in content for key in required):
        raise InputError(f"{path} is damaged, or was not written by dualfolio")
    return content


def from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 renamed a key of run.json, a key of the checkpoint, and a module in the networks' state."""
    content = {{"probe": "fingerprint", "plan": "schedule"}.get(key, key): value for key, value in content.items()}
    if isinstance(state := content.get("method"), dict):
        content["method"] = {str(key).replace(".survey.", ".scaler."): value for key, value in state.items()}
    return content


def from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Format 3 keeps each feature's tables and networks under its own name, in a checkpoint and in a back-test."""
    renamed = {
        "policy.value.future_income": "policy.income.present_value",
        "policy.costs.width": "policy.costs.networks.half_width",
        "policy.costs.premium_moves": "policy.costs.networks.markup_moves",
    }

    def is_used(key: str, value: Any) -> bool:
        return key != "policy.costs.typical_excess" and (key != "policy.value.future_income" or bool(value.any()))

    for name in ("method", "networks"):
        if isinstance(state := content.get(name), dict):
            content[name] = {
                renamed.get(key) or str(key).replace("policy.costs.", "policy.costs.networks."): value
                for key, value in state.items()
                if is_used(key, value)
            }
    return content


def from_format_3(content: dict[str, Any]) -> dict[str, Any]:
    """Format 4 says how each solver's sweeps approach the constraint, and has another optimiser on dates."""
    for name in ("method", "networks"):
        if isinstance(state := content.get(name), dict):
            widen_response(state)
    if isinstance(state := content.get("method"), dict):
        for key, solver in state.items():
            if str(key).endswith("myopic._extra_state") and isinstance(solver, dict):
                solver["approach"] = "format 3" if solver.pop("inexact", False) else "exact"
        if "policy.costs.networks.embedding" in state:
            state["policy.costs._extra_state"] = {}
        if "policy.value.basis" in state:
            content["optimisers"] = {}
    return content


def widen_response(state: dict[str, Any]) -> None:
    """Format 4 gave the markup's network two inputs before its last four, and four last outputs. Zeros ignore them."""
    prefix = "policy.costs.networks.response."
    if (first := state.get(f"{prefix}weights.0")) is not None:
        import torch

        state[f"{prefix}weights.0"] = torch.cat([first[:, :-4], 0 * first[:, :2], first[:, -4:]], 1)
        for key in (f"{prefix}weights.2", f"{prefix}biases.2"):
            state[key] = torch.nn.functional.pad(state[key], (0, 4))


def read_tensors(path: Path) -> Any:
    import torch

    with zipfile.ZipFile(path) as archive:
        if archive.testzip():  # torch.load ignores the checksums.
            raise zipfile.BadZipFile
    return torch.load(path, map_location="cpu", weights_only=True)


def holds_run(folder: Path) -> bool:
    """Whether there is anything to lose. The note that a job was refused doesn't count."""
    try:
        refused = read(folder / RESULT, "status")["status"] == "failed"
    except InputError:
        refused = not (folder / RESULT).exists()
    return not refused or (folder / RECORD).exists() or (folder / CHECKPOINT).exists()


def claim(folder: Path, record: dict[str, Any]) -> None:
    """Start a run in `folder`, unless another has."""
    taken = InputError(
        f"{folder} already holds a run, which won't be overwritten. Choose another folder (hydra.run.dir), "
        "or continue that run with resume=FOLDER."
    )
    try:
        if holds_run(folder):
            raise taken
        folder.mkdir(parents=True, exist_ok=True)
        (folder / RECORD).touch(exist_ok=False)
        write_json(folder / RECORD, record)
    except OSError as error:
        raise (
            taken if (folder / RECORD).exists() else InputError(f"Can't write in {folder}: {error.strerror}")
        ) from None
