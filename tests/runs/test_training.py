"""Training beside a host's signals and ranks."""

import signal
import sys

import pytest
from helpers import QUICK

import dualfolio as df
from dualfolio.support import storage

BRIEF = {"iterations": 12, "steps": 4, "certificate": QUICK}


def test_a_notebook_is_told_why_it_cannot_have_two_ranks(monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(df.InputError, match=r"notebook.*trainer\.devices=1"):
        df.solve(df.Heston(), trainer={"devices": 2})


def test_a_host_that_ignores_sigterm_gets_a_checkpoint_and_the_same_result(tmp_path, monkeypatch):
    whole, write, saved, heard = df.solve(df.Heston(), **BRIEF), storage.write_checkpoint, [], []

    def write_and_signal(path, content):
        write(path, content)
        saved.append(content["iteration"])
        if content["iteration"] == 3:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(storage, "write_checkpoint", write_and_signal)
    previous = signal.signal(signal.SIGTERM, lambda *_: heard.append(saved[-1]))
    try:
        solution = df.solve(df.Heston(), folder=tmp_path, report=False, **BRIEF)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert (heard, solution.interval) == ([4], whole.interval)
