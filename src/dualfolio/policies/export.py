"""A policy as a `torch.export` program, which runs with torch alone."""

import copy
import io
import json
import logging
import warnings
from pathlib import Path
from typing import Any

import torch

from dualfolio.policies.function import WeightFunction
from dualfolio.support import storage


def export_policy(rule: WeightFunction, path: Path) -> None:
    problem, market, rows = rule.problem, rule.problem.market, torch.export.Dim("rows")
    example = tuple(column.clone() for column in rule.columns(problem.times(7).flatten()[:-1])[1])
    shapes: Any = torch.export.ShapesCollection()
    for column in example:
        shapes[column] = {0: rows}
    about = {
        "format": storage.FORMAT,
        "assets": market.names,
        "factors": market.factor_names,
        "inputs": rule.inputs,
        "outputs": rule.outputs,
        "horizon": problem.posed_horizon,
        "initial_state": market.initial_state.flatten().tolist(),
    }
    buffer, previous = io.BytesIO(), logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            frozen = copy.deepcopy(rule).requires_grad_(False)
            program = torch.export.export(frozen, example, dynamic_shapes=shapes)
            for module in program.graph_module.modules():
                for node in module.graph.nodes if hasattr(module, "graph") else ():
                    for key in ("stack_trace", "from_node"):  # They hold this machine's paths, and most of the bytes.
                        node.meta.pop(key, None)
            torch.export.save(program, buffer, extra_files={"dualfolio.json": json.dumps(about)})
    finally:
        logging.disable(previous)
    storage.write_atomically(path, buffer.getvalue())
