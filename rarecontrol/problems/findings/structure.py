"""Structure that makes a problem easier, found by probing its functions."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.native.replay import Body, Schedule
from rarecontrol.native.scan import INTERPRETER, Scan
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.probing import only_jumps, probe_points
from rarecontrol.problems.free_energy import FreeEnergy
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.level import Level
from rarecontrol.problems.schemes.spacing import AtJumps
from rarecontrol.support.memory import memo_for_every_eps

# A grid follows a function of time once interpolation misses this share of its variation.
_TIME_DETAIL = 0.03
_TIME_HALVINGS = 9
# A function of time is read at no more than this many values, for the sake of memory.
_MOST_VALUES = 1e7
# In more dimensions torch's own operations are long enough, and a trace would take seconds.
_MOST_TRACED = 256
# What rounding leaves of a polynomial's highest difference, as a share of its values.
_ROUNDING = 1e-11
# Over this share of the state, a smooth function's third difference is far below the second share.
_NUDGE, _ROUGH = 1e-5, 1e-9


def is_autonomous(problem: Problem) -> bool:
    return all(part.autonomous for part in problem.functions())


def exits_are_plain(problem: Problem) -> bool:
    """Straight forcings find both exits of an interval, but no route that winds or waits."""
    simple = problem.constraint is None and problem.sde.dimension == 1 and is_autonomous(problem)
    return simple and not problem.sde.starts_at_random and problem.sde.after_step is None


def clock_span(problem: Problem) -> float | None:
    """The unit of time, where no horizon gives one and yet the sets that stop paths change."""
    moves = any(isinstance(part, Level) and not part.autonomous for part in problem.modules())
    changes = problem.horizon is None and (moves or problem.sde.burn_in)
    return problem.with_dt(None).time_scale if changes else None


def searches_see_all(problem: Problem) -> bool:
    """Whether slopes lead to every route. They do not across a wall, or a jump in the start."""
    sde = problem.sde
    return sde.after_step is None and (sde.law is None or sde.law.smooth)


def opaque_functions(problem: Problem) -> list[UserFunction]:
    """Those that autograd cannot follow."""
    return [part for part in problem.functions() if part.opaque]


def is_traceable(problem: Problem) -> bool:
    """Whether all its functions are torch's, which autograd and the interpreter can follow."""
    return not opaque_functions(problem)


def dropped(problem: Problem, fast_path: str) -> bool:
    """Whether a run has found it to disagree with the problem's functions."""
    findings = (finding for part in problem.functions() for finding in part.model.findings)
    return any(finding.cache == fast_path for finding in findings)


def scan_of(problem: Problem, body: Body, dense: bool = False) -> Scan:
    """A loop over the problem's steps that calls its functions, and so is held against them."""
    refusal = "it disagreed with plain torch" if dropped(problem, INTERPRETER) else None
    if opaque := opaque_functions(problem):
        refusal = f"autograd cannot follow {' and '.join(part.name for part in opaque)}"
    elif problem.sde.dimension > _MOST_TRACED:
        refusal = f"the state has more than {_MOST_TRACED} coordinates"
    elif problem.stepper is not None and problem.stepper.has_transforms:
        refusal = f"the {problem.scheme} scheme's transforms are quicker in torch"
    return Scan(body, refusal, Schedule(problem.steps, dense))


def stepped_rewards(problem: Problem) -> list[UserFunction]:
    """Rewards and payoffs with jumps and no slope. Training smooths only a constraint's edge."""
    if problem.constraint is not None:
        return []
    x0 = problem.sde.x0
    t = x0.new_tensor(problem.horizon or 0.0)
    rewards = [part for part in problem.functions() if part not in problem.sde.functions()]
    return [part for part in rewards if only_jumps(partial(part, t), x0)]


@memo_for_every_eps
@torch.no_grad()
def rounding(problem: Problem) -> float:
    """The relative noise in its functions' values: float32's if any rounds the state to that."""
    x = probe_points(problem.sde.x0, 16, 1.0, problem.scales)
    nudge, t = _NUDGE * (x.abs() + problem.scales), x.new_tensor(0.4 * problem.time_scale)
    for part in problem.functions():
        values = torch.stack([part(t, x + j * nudge) for j in range(4)]).nan_to_num(0, 0, 0)
        noise, size = values.diff(3, dim=0).abs().amax((0, 1)), values.abs().amax((0, 1))
        if (noise > _ROUGH * size).any():
            return torch.finfo(torch.float32).eps
    return torch.finfo(torch.float64).eps


def has_polynomial_form(module: nn.Module) -> bool:
    """Whether the user's functions inside it are made of arithmetic alone."""
    return all(part.polynomial_form for part in module.modules() if isinstance(part, UserFunction))


def is_polynomial(
    problem: Problem, function: Callable[[Tensor, Tensor], Tensor], degree: int
) -> bool:
    """Whether function(k, x) has at most this degree in x, at every step, near and far."""
    k = problem.indices()
    for spread in (1.0, 30.0, 1e3, 1e6):
        ends = probe_points(problem.sde.x0, 6, spread, problem.scales)
        line = [ends[:3] + j * (ends[3:] - ends[:3]) / (degree + 1) for j in range(degree + 2)]
        values = torch.stack([function(k, x.expand(len(k), -1, -1)) for x in line])
        # Each output is measured in its own units.
        rest, size = (v.abs().amax((0, 1, 2)) for v in (values.diff(degree + 1, dim=0), values))
        if not (rest <= _ROUNDING * size).all():
            return False
    return True


def has_additive_noise(problem: Problem) -> bool:
    """Whether σ does not depend on the state."""
    sigma = problem.sde.sigma_function
    return sigma is None or is_polynomial(problem, lambda k, x: sigma(problem.times(k), x), 0)


def is_linear_quadratic(problem: Problem) -> bool:
    """Affine drift, additive noise and quadratic rewards: second-order expansions are exact."""
    if (
        not isinstance(problem, FreeEnergy)
        or not has_polynomial_form(problem)
        or not has_additive_noise(problem)
        or not problem.stepper.gaussian
        or problem.sde.after_step is not None
    ):
        return False
    running = problem.running
    return (
        is_polynomial(problem, lambda k, x: problem.sde.drift(problem.times(k), x), 1)
        and is_polynomial(problem, lambda k, x: problem.final_value(x), 2)
        and (
            running is None or is_polynomial(problem, lambda k, x: running(problem.times(k), x), 2)
        )
    )


def steps_to_follow_time(problem: Problem, duration: float, fewest: int) -> int:
    """The least `fewest` × 2^j steps that see all of the functions' own dependence on t.

    Grids that step over a short pulse would agree with one another, and all be wrong.
    """
    sde, knots = problem.sde, [t for t in problem.knots if t < duration]
    x, halvings = probe_points(sde.x0, 2, 1.0, sde.scales(duration)), 0
    for part in (part for part in problem.functions() if not part.autonomous):
        coarse = AtJumps([*(knots or [0.0]), duration], duration / fewest, 0, x)
        begin, end, pace = coarse.span(torch.arange(coarse.steps, device=x.device), x)
        cells = 2**_TIME_HALVINGS
        while cells > 2 and coarse.steps * cells * math.prod(part.shape) > _MOST_VALUES:
            cells //= 2
        times = begin.lerp(end, torch.linspace(0, 1, cells + 1).to(x)[:, None]).T
        values = part(times[..., None], x.expand(*times.shape, -1, -1)).nan_to_num(0, 0, 0)
        values = values.flatten(2).permute(2, 0, 1)  # (outputs, steps, cells + 1)
        usual = values.flatten(1).median(1).values[:, None, None]
        variation = ((values - usual).abs() + 1e-9 * values.abs()).sum(-1) @ pace
        while 2 * 2**halvings < cells:
            nodes = values[..., :: cells // 2**halvings]
            lines = nn.functional.interpolate(nodes, cells + 1, mode="linear", align_corners=True)
            misses = (lines - values).abs()
            if (misses.sum(-1) @ pace <= _TIME_DETAIL * variation).all():
                break
            halvings += 1
            if knots and halvings == _TIME_HALVINGS - 1:
                raise InputError(
                    f"{part.name} changes faster near t = "
                    f"{float(times.flatten()[misses.amax(0).argmax()]):.4g} than steps can follow. "
                    "Give both ends of each short pulse in jump_times."
                )
    return int(fewest * 2**halvings)
