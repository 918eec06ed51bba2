"""Run a sweep on a SLURM of one node, stop both jobs in training, and check that each resumes to the same value.

It needs Debian's slurmctld, slurmd, slurm-client and munge. Their daemons run as you, on the loopback address, with
all their files in a temporary folder, so a cluster that this machine belongs to is not touched.
"""

import contextlib
import getpass
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

TRAIN = sys.executable, str(Path(__file__).resolve().parents[1] / "train.py")
SWEEP = ["-m", "market=kim_omberg", "utility=crra", "horizon=3", "iterations=1200", "steps=16", "seed=0,1"]
BRIEF = ["certificate.paths=1024", "report=false"]
LAUNCHER = ["hydra/launcher=submitit_slurm", "hydra.launcher.timeout_min=20", "hydra.launcher.cpus_per_task=1"]
STOPS = {
    "killed and requeued by SLURM": ["scontrol", "requeue"],
    "warned, and requeued by submitit": ["scancel", "--signal=USR2"],
}
PATIENCE = 300
"""Seconds, for any one thing to happen."""
CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
KillWait=1
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=trial Nodes=ALL Default=YES
"""


def output(*words: str) -> str:
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE).stdout.strip()


def wait_until(what: str, has_happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not has_happened():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited in vain until {what}")
        time.sleep(0.2)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def running(*words: str) -> Iterator[subprocess.Popen]:
    """What it logs is shown only if something goes wrong."""
    with tempfile.TemporaryFile("w+") as log, subprocess.Popen(words, stdout=log, stderr=log) as process:
        try:
            yield process
        except Exception:
            log.seek(0)
            print(log.read(), file=sys.stderr)
            raise
        finally:
            process.terminate()


@contextlib.contextmanager
def one_node(folder: Path) -> Iterator[None]:
    (key := folder / "munge.key").touch(0o600)
    key.write_bytes(secrets.token_bytes(128))
    names = {"host": socket.gethostname().partition(".")[0], "user": getpass.getuser(), "folder": folder}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(ports=(free_port(), free_port()), **names))
    os.environ |= {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": f"{os.environ['PATH']}:/usr/sbin"}
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with contextlib.ExitStack() as daemons:
        daemons.enter_context(running("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files))
        wait_until("munged listened", (folder / "munge.socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            daemons.enter_context(running(daemon, "-D"))
        wait_until("the node was idle", lambda: output("sinfo", "--noheader", "--format=%t") == "idle")
        daemons.callback(wait_until, "the queue was empty", lambda: not output("squeue", "--noheader"))
        daemons.callback(output, "scancel", "--partition=trial")
        yield


def first_steps(run: Path) -> list[int]:
    """The iteration at which each attempt began to log, from TensorBoard's files."""
    attempts = [EventAccumulator(str(path)).Reload() for path in sorted(run.glob("events.*"))]
    steps = [[own.Scalars(tag)[0].step for tag in own.Tags()["scalars"] if "final" not in tag] for own in attempts]
    return [min(own) for own in steps if own]


def broken_sweep(folder: Path) -> None:
    with running(*TRAIN, *SWEEP, *BRIEF, *LAUNCHER, f"hydra.sweep.dir={folder}") as sweep:
        for number, stop in enumerate(STOPS.values()):
            wait_until(f"job {number} saved a checkpoint", (folder / f"{number}/checkpoint.pt").exists)
            array = output("squeue", "--noheader", "--format=%F").split()[0]
            subprocess.run([*stop, f"{array}_{number}"], check=True)
        if status := sweep.wait(2 * PATIENCE):
            raise RuntimeError(f"The sweep ended with status {status}")


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        folder, all_hold = Path(scratch), True
        with one_node(folder):
            broken_sweep(folder / "broken")
        subprocess.run([*TRAIN, *SWEEP, *BRIEF, f"hydra.sweep.dir={folder}/whole"], check=True, capture_output=True)
        for number, how in enumerate(STOPS):
            runs = [folder / f"{name}/{number}" for name in ("broken", "whole")]
            broken, whole = (json.loads((run / "result.json").read_text())["value"] for run in runs)
            resumed_at, began_at = first_steps(runs[0])[-1], first_steps(runs[1])[0]
            all_hold &= broken == whole and resumed_at > began_at
            print(f"Job {number}, {how}: went on near iteration {resumed_at}, to {broken!r}. Unbroken: {whole!r}")
    return int(not all_hold)


if __name__ == "__main__":
    sys.exit(main())
