import copy

import torch

from dualfolio.support.rotated_adam import Layer, RotatedAdam

GENERATOR = torch.Generator().manual_seed(0)
ALIKE = torch.randn(256, 1, generator=GENERATOR) + 0.03 * torch.randn(256, 12, generator=GENERATOR)
TARGETS = (ALIKE - ALIKE.mean(1, keepdim=True)) @ torch.randn(12, 3, generator=GENERATOR) + 0.2


def layer():
    return [torch.nn.Parameter(torch.zeros(1, rows, 3)) for rows in (12, 1)]


def fit(parameters, optimiser, steps):
    for step in steps:
        optimiser.zero_grad()
        loss = (ALIKE @ parameters[0] + parameters[1] - TARGETS).square().mean()
        loss.backward()
        optimiser.param_groups[0]["lr"] = 0.2 * (1 - step / 60)
        optimiser.step()
    return loss.item()


def test_it_fits_inputs_that_are_nearly_alike_far_sooner_than_adam():
    plain, rotated = layer(), layer()
    by_adam = fit(plain, torch.optim.Adam(plain), range(60))
    assert fit(rotated, RotatedAdam([Layer(rotated)], 1), range(60)) < by_adam / 10


def test_it_goes_on_from_its_stored_state_as_if_it_had_not_stopped():
    first = layer()
    optimiser = RotatedAdam([Layer(first)], 1)
    fit(first, optimiser, range(10))
    second, stored = copy.deepcopy((first, optimiser.state_dict()))
    restored = RotatedAdam([Layer(second)], 1)
    restored.load_state_dict(stored)
    assert fit(second, restored, range(10, 20)) == fit(first, optimiser, range(10, 20))
