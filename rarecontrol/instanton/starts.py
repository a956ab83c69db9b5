"""First guesses for the search: many pushes of many sizes, thinned to a varied few."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rarecontrol.instanton.objective import Objective, roll_out
from rarecontrol.problems.base import Problem
from rarecontrol.support import checks
from rarecontrol.support.calculus import value_and_gradient
from rarecontrol.support.linear import dot

_WINDOWS = ((0.0, 1.0), (0.5, 1.0), (0.8, 1.0), (0.0, 0.4), (0.3, 0.7))


def start_count(problem: Problem) -> int:
    """Starts share one loop over time, so they are nearly free until the matrices grow."""
    width = problem.sde.dimension + problem.sde.noise_dimension
    return max(4, min(20, int(2e7 / (problem.steps * width**2))))


def action(problem: Problem, drive: Tensor) -> Tensor:
    return 0.5 * problem.dt * dot(drive, drive).sum(0)


def trial_drives(objective: Objective, sizes: int = 33, round_number: int = 0) -> Tensor:
    """The zero drive, then pushes whose actions span eight decades. Shape (steps, trials, m)."""
    problem = objective.problem
    sde, n, m = problem.sde, problem.steps, problem.sde.noise_dimension
    size = 8 * 6 * n * 1400 * max(m, sde.dimension)
    checks.fits_in_memory(f"Trying paths of {n:,} steps", size, "Use a larger dt.")
    random = torch.Generator().manual_seed(round_number)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=random, dtype=torch.float64).to(sde.x0)

    rest = sde.x0.new_zeros(n, 1, m)
    end = roll_out(problem, rest)[0][-1]
    slope = value_and_gradient(objective.terminal, end)[1].nan_to_num(0, 0, 0)
    uphill = sde.sigma(end.new_tensor(problem.horizon), end).transposed(slope)
    axes = torch.eye(m).to(end).roll(-4 * round_number, 0)[:4]
    directions = torch.cat(
        [uphill, axes, torch.ones_like(uphill), normal(2, m)] if m > 1 else [axes]
    )
    directions = torch.nn.functional.normalize(torch.cat([directions, -directions]), dim=-1)

    clock = ((torch.arange(n) + 0.5) / n).to(end)
    profiles = torch.stack([((clock >= a) & (clock <= b)).to(end) for a, b in _WINDOWS], 1)
    pushes = (profiles[:, :, None, None] * directions).flatten(1, 2)
    actions = torch.logspace(-4, 4, sizes if n * m < 4000 else min(sizes, 17)).to(end)
    pushes = pushes[:, :, None].repeat(1, 1, len(actions), 1)
    # A start that shares a symmetry of the problem could never leave it.
    pushes += 0.15 / m**0.5 * normal(*pushes.shape[1:]) * pushes.norm(dim=-1, keepdim=True)
    pushes *= (actions / action(problem, pushes).clamp(min=1e-300)).sqrt().unsqueeze(-1)
    return torch.cat([rest, pushes.flatten(1, 2)], 1)


def varied_starts(
    objective: Objective, drives: Tensor, count: int, known: Sequence[Tensor] = ()
) -> Tensor:
    """The zero drive, the best trial, then worthwhile trials far from those and `known` paths."""
    states, _ = roll_out(objective.problem, drives)
    value, cost = objective.value(states, drives), action(objective.problem, drives)
    drifted = objective.problem.step(objective.problem.indices(), states[:-1]).y
    # A push that makes the Euler step explode earns any reward, and says nothing of the SDE.
    size = states[:-1].abs().amax(-1) + states[:, 0].abs().max() + 1
    value = torch.where(
        ((drifted - states[:-1]).abs().amax(-1) < 2 * size).all(0), value, -torch.inf
    )
    earned = (value + cost - value[0].nan_to_num(0, 0, 0)).nan_to_num(neginf=-1e300)
    best = int(value.argmax())
    worthwhile = value.isfinite() & (cost <= 6 * torch.maximum(earned, cost[best]).clamp(min=1e-4))
    outline = _outline(states)
    chosen = [0, best]
    taken = torch.cat([outline[chosen], *(_outline(path[:, None]) for path in known)])
    gap = torch.stack([(outline - other).norm(dim=1) for other in taken]).amin(0) * worthwhile
    while len(chosen) < count and gap.max() > 0:
        chosen.append(int(gap.argmax()))
        gap = torch.minimum(gap, (outline - outline[chosen[-1]]).norm(dim=1))
    return drives[:, chosen]


def _outline(states: Tensor) -> Tensor:
    """A short vector for each path, in which its end counts most."""
    samples = torch.cat([states[:: max(1, len(states) // 32)], 3 * states[-1:]])
    return samples.transpose(0, 1).flatten(1).nan_to_num(0, 0, 0).clamp(-1e100, 1e100)
