"""The general 2BSDE solver, on problems that are not portfolios."""

import numpy as np
import pytest
import torch
from helpers import tensor
from scipy.integrate import solve_ivp

import dualfolio as df
from dualfolio.methods.bsde import Bsde
from dualfolio.methods.schedule import TrainingSchedule
from dualfolio.problems.settings import Settings
from dualfolio.support.noise import Noise, Stream, seeded

RANDOM = np.random.default_rng(0)
A, B = 0.2 * RANDOM.normal(size=(5, 5)) - 0.2 * np.eye(5), 1.5 * RANDOM.normal(size=(5, 2))
C, D = 0.1 * RANDOM.normal(size=(5, 5)), RANDOM.normal(size=(5, 2))
START = B @ [0.5, -0.3] + 0.2


class LinearQuadratic(df.ControlProblem):
    """Minimise E|X_T|² for dX = (AX + Ba) dt + (CX + Da) dW₀ + 0.2 dW₁…₅."""

    def __init__(self):
        super().__init__(START, horizon=0.5, controls=2, noise=6, maximise=False)

    def drift(self, t, x, a):
        return x @ tensor(A.T) + a @ tensor(B.T)

    def diffusion(self, t, x, a):
        controlled = x @ tensor(C.T) + a @ tensor(D.T)
        return torch.cat([controlled[..., None], 0.2 * torch.eye(5).expand(*x.shape, 5)], -1)

    def gain(self, x):
        return x.square().sum(-1)


class WithGradient(LinearQuadratic):
    calls = 0

    def hamiltonian_gradient(self, t, x, a, z, q):
        self.calls += 1
        return z @ tensor(A) + q[..., 0] @ tensor(C)


def riccati():
    """The value, the control and the value without control, at the start."""

    def feedback(p):
        return -np.linalg.solve(D.T @ p @ D, B.T @ p + D.T @ p @ C)

    def solve(rule):
        def slope(_, y):
            p = y[1:].reshape(5, 5)
            drift, noise = A + B @ rule(p), C + D @ rule(p)
            return np.append(0.04 * p.trace(), p @ drift + drift.T @ p + noise.T @ p @ noise)

        y = solve_ivp(slope, (0, 0.5), np.append(0, np.eye(5)), rtol=1e-9, atol=1e-11).y[:, -1]
        return y[0] + START @ y[1:].reshape(5, 5) @ START, rule(y[1:].reshape(5, 5)) @ START

    return *solve(feedback), solve(lambda p: np.zeros((2, 5)))[0]


@pytest.mark.slow
def test_linear_quadratic_problem_against_its_riccati_solution():
    value, control, uncontrolled = riccati()
    solution = df.solve_control(LinearQuadratic(), recipe={"batch": 128}, iterations=400)
    assert uncontrolled > 1.1 * value
    assert solution.value == pytest.approx(value, rel=0.015)
    assert solution.control(0, START) == pytest.approx(control, abs=0.05 * np.abs(control).max())
    paths = solution.processes(paths=7)
    assert (paths["V"].shape, paths["Z"].shape, paths["Gamma"].shape) == ((17, 7), (17, 7, 5), (16, 7, 5, 5))


class Bounded(df.ControlProblem):
    """Maximise E√X_T for dX = X a (0.3 dt + 0.4 dW). The best free control is 3.75."""

    def __init__(self, most):
        super().__init__([1.0], horizon=0.25, controls=1, noise=1, control_set=df.Box(0, most))

    def drift(self, t, x, a):
        return 0.3 * x * a

    def diffusion(self, t, x, a):
        return (0.4 * x * a)[..., None]

    def gain(self, x):
        return x[..., 0].sqrt()


@pytest.mark.parametrize(
    "changes", [{}, {"penalty": 100}, {"shooting": True}, {"per_step": True, "control_learning_rate": 0.02}]
)
def test_a_bounded_control_stops_at_its_bound(changes):
    solution = df.solve_control(Bounded(0.8), recipe=changes, steps=8, iterations=250)
    assert solution.control(0.1, [[0.9], [1.1]]) == pytest.approx(0.8, abs=0.01)
    assert solution.value == pytest.approx(np.exp(0.25 * (0.15 * 0.8 - 0.02 * 0.8**2)), rel=1e-3)


def solver(problem, recipe):
    with seeded(0):
        method = Bsde(problem, Settings.read({"recipe": recipe}), TrainingSchedule(6, 1))
        for parameter in method.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
    return method


INCREMENTS = Noise(0, Stream.TRAINING).increments(6, 16, 6, 0.5 / 6, antithetic=False)


def batched(method):
    with torch.no_grad():
        paths = method.controller.roll_out(INCREMENTS, tilt=False)
    frame = method.frame(paths)
    processes = method.processes(frame)
    return method.bsde_loss(frame, *processes), method.control_loss(paths, *(part.detach() for part in processes))


def with_gradients(method, losses):
    groups = method.values.own_parameters(), list(method.controller.network.parameters())
    gradients = [
        torch.autograd.grad(loss, group, retain_graph=True) for loss, group in zip(losses, groups, strict=True)
    ]
    return [*losses, *gradients[0], *gradients[1]]


@pytest.mark.parametrize("recipe", ["paper", "tuned"])
def test_supplied_and_automatic_hamiltonian_gradients_agree(recipe):
    automatic, supplied = solver(LinearQuadratic(), recipe), solver(WithGradient(), recipe)
    torch.testing.assert_close(
        with_gradients(supplied, batched(supplied)), with_gradients(automatic, batched(automatic))
    )
    assert supplied.control.calls


def test_the_batched_passes_equal_a_plain_loop_in_values_and_gradients():
    method, dt = solver(LinearQuadratic(), "paper"), 0.5 / 6
    problem, x, hamiltonians = method.control, tensor(START).expand(1, 16, 5), 0
    v, z = method.values.start[..., 0], method.values.start[..., 1:]
    for step, increment in enumerate(INCREMENTS):
        t = tensor([[[step * dt]]])
        a, gamma = method.controller.network(t, x, step), method.values.network(t, x, step).view(1, 16, 5, 5)
        b, sigma = problem.drift(t, x, a), problem.diffusion(t, x, a)
        hamiltonians += ((b * z.detach()).sum(-1) + (sigma * (gamma.detach() @ sigma)).sum((-1, -2)) / 2).mean()
        shock = (sigma @ increment[..., None])[..., 0]
        gradient = WithGradient().hamiltonian_gradient(t, x, a, z, gamma @ sigma)
        v, z = v + (z * shock).sum(-1), z - dt * gradient + (gamma @ shock[..., None])[..., 0]
        x = (x + b * dt + shock).detach()
    loss = ((v - problem.gain(x)).square() + 0.5 * (z - 2 * x).square().sum(-1)).mean()
    plain = with_gradients(method, (loss, hamiltonians))
    torch.testing.assert_close(with_gradients(method, batched(method)), plain, rtol=1e-4, atol=1e-5)


def test_a_wrong_shape_is_named():
    class Flat(Bounded):
        def diffusion(self, t, x, a):
            return x * a

    with pytest.raises(df.InputError, match="diffusion must be"):
        df.solve_control(Flat(1))


class Costly(df.ControlProblem):
    """dX = a dt + dW, minimising E[∫ |a|² + |x|² dt + |X_T|²]. The value is |x|² + states × T, and a = −x."""

    def __init__(self, states):
        super().__init__([1.0] * states, horizon=0.5, controls=states, noise=states, maximise=False)

    def drift(self, t, x, a):
        return a

    def diffusion(self, t, x, a):
        return df.Diagonal(torch.ones_like(x))

    def running_gain(self, t, x, a):
        return (a.square() + x.square()).sum(-1)

    def gain(self, x):
        return x.square().sum(-1)


@pytest.mark.parametrize("states", [2, 12])
def test_a_running_gain_and_a_diagonal_diffusion(states):
    solution = df.solve_control(Costly(states), steps=6, iterations=200)
    # Doing nothing costs 2.125 for each state.
    assert solution.policy_value["mean"] / states == pytest.approx(1.5, abs=0.04)
    assert solution.value / states == pytest.approx(1.5, abs=0.08)
    assert solution.policy_value["stderr"] < 0.01 * states
    assert solution.processes(3)["Gamma"].shape == (6, 3, states, states)
