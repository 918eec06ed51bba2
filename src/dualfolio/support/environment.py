"""Torch and Lightning as the solver needs them, whatever the caller has set."""

import contextlib
import logging
import warnings
from collections.abc import Iterator

import torch
from torch import nn


@contextlib.contextmanager
def solver_environment(threads: int, *modules: nn.Module) -> Iterator[None]:
    """Turn gradients on and autocast off, silence Lightning's advice and set torch's threads. All is put back after.

    Tensors that `modules` made under `torch.inference_mode` can't take part in training, so copies replace them.
    """
    loggers = {log: log.level for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    previous_threads = torch.get_num_threads()
    torch.set_num_threads(threads)
    for log in loggers:
        log.setLevel(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(),
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast("cpu", enabled=False),
        ):
            warnings.filterwarnings("ignore", module="lightning")
            for module in modules:
                module._apply(lambda tensor: tensor.clone() if tensor.is_inference() else tensor)
            yield
    finally:
        torch.set_num_threads(previous_threads)
        for log, level in loggers.items():
            log.setLevel(level)
