"""A policy as a `torch.export` program, which runs with torch alone."""

import copy
import io
import json
import logging
import warnings
from pathlib import Path

import torch
from torch import nn

from dualfolio.problems.portfolio import Problem
from dualfolio.support import storage


def export_policy(rule: nn.Module, problem: Problem, path: Path) -> None:
    market, rows = problem.market, torch.export.Dim("rows")
    t = problem.times(7).flatten()[:-1]
    example = (t, torch.full_like(t, problem.x0), market.initial_state[0].repeat(len(t), 1))
    about = {
        "format": storage.FORMAT,
        "assets": market.names,
        "factors": market.factor_names,
        "horizon": problem.horizon,
        "initial_state": market.initial_state.flatten().tolist(),
    }
    buffer, previous = io.BytesIO(), logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            frozen = copy.deepcopy(rule).requires_grad_(False)
            program = torch.export.export(frozen, example, dynamic_shapes=[{0: rows}] * 3)
            for module in program.graph_module.modules():
                for node in module.graph.nodes if hasattr(module, "graph") else ():
                    for key in ("stack_trace", "from_node"):  # They hold this machine's paths, and most of the bytes.
                        node.meta.pop(key, None)
            torch.export.save(program, buffer, extra_files={"dualfolio.json": json.dumps(about)})
    finally:
        logging.disable(previous)
    storage.write_atomically(path, buffer.getvalue())
