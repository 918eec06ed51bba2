"""The end of a multirun. Jobs may run in other processes, so each leaves its outcome in the sweep's folder."""

import shutil
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from dualfolio.support import storage
from dualfolio.support.text import printable


class Watcher(Callback):
    """Remembers the sweep's configuration, which Hydra doesn't return."""

    sweeps: ClassVar[list[DictConfig]] = []

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.sweeps.append(config)


def leave_outcome(sweep_id: str, folder: Path, status: int, reason: str | None, facts: dict[str, Any]) -> None:
    hydra = HydraConfig.get()
    outcomes, overrides = Path(hydra.runtime.cwd, hydra.sweep.dir, f".{sweep_id}"), list(hydra.overrides.task)
    outcomes.mkdir(exist_ok=True)
    outcome = {"folder": str(folder), "overrides": overrides, "exit_status": status, "reason": reason, "facts": facts}
    storage.write_json(outcomes / f"{int(hydra.job.num):09}.json", outcome)
    print(printable(f"#{hydra.job.num} {' '.join(overrides)}: {f'failed. {reason}' if status else 'ok'}"), flush=True)


def conclude(sweep_id: str) -> int:
    """Write the sweep's tables, if this was a sweep. Returns the worst exit status among its jobs."""
    if not Watcher.sweeps:
        return 0
    from dualfolio.cli.experiments.summary import summarise

    config = Watcher.sweeps.pop()
    folder = Path(config.hydra.sweep.dir)
    table: Any = OmegaConf.to_container(config.table, resolve=True) if config.get("table") else None
    outcomes = [storage.read(path) for path in sorted((folder / f".{sweep_id}").glob("*.json"))]
    print(printable(summarise(folder, outcomes, table, list(config.hydra.overrides.task))))
    print(printable(f"Files: {folder}"))
    shutil.rmtree(folder / f".{sweep_id}", ignore_errors=True)
    return max((outcome["exit_status"] for outcome in outcomes), default=0)
