"""The instantons of a payoff that is zero outside a set: on its edge, or well inside."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rarecontrol.instanton.newton import Ascent, ascend
from rarecontrol.instanton.objective import Objective
from rarecontrol.instanton.path import Instanton, expand
from rarecontrol.instanton.rolling import roll_out
from rarecontrol.instanton.rounds import Findings, with_hidden_routes
from rarecontrol.instanton.starts import action
from rarecontrol.problems.base import Problem

# A best path within this many standard deviations of the edge has much of its mass cut off by it.
_BESIDE_THE_EDGE = 2.0
_TOLERANCE, _ITERATIONS = 1e-8, 30
# The overshoot is about exponential. These multiples of its mean sum over it, evenly in logs.
_LOG_RATIO = 0.5
_SHARES = [4 * math.exp(-_LOG_RATIO * j) for j in range(24)]
_NOTHING = -700.0


def with_payoff(plain: Problem, edges: Findings) -> Findings:
    """From the cheapest ways into the set, for the `plain` problem whose reward is log |payoff|."""
    known: list[Instanton | Ascent] = [*edges.instantons, *edges.leads]
    if not known:
        return edges
    objective, eps = Objective(plain, plain.final_value), plain.eps
    starts = torch.stack([_overshooting(plain, each.drive) for each in known], 1)
    peaks = ascend(objective, starts, _TOLERANCE, _ITERATIONS)
    peaks, complete = with_hidden_routes(objective, peaks, _TOLERANCE) if peaks else ([], False)

    def beside(first: Tensor, second: Tensor) -> bool:
        return math.sqrt(2 * float(action(plain, first - second)) / eps) < _BESIDE_THE_EDGE

    inner = [peak for peak in peaks if not any(beside(peak.drive, e.drive) for e in known)]
    paths, leads = [expand(objective, p) for p in inner if p.converged], []
    for each in known:
        if peaks and not any(beside(peak.drive, each.drive) for peak in peaks):
            continue  # the payoff grows so fast that the mass lies further in
        if isinstance(each, Instanton):
            paths.append(with_gain(plain, each))
        else:
            leads.append(replace(each, value=each.value + _gain(plain, each.drive)))
    leads += [peak for peak in inner if not peak.converged]
    paths.sort(key=lambda path: -path.value)
    return Findings(paths, sorted(leads, key=lambda a: -a.value), edges.complete and complete)


def with_gain(problem: Problem, path: Instanton) -> Instanton:
    """A path to an edge, valued with what is usually paid beyond it."""
    if problem.is_probability:
        return path
    return replace(path, value_to_go=path.value_to_go + _gain(problem, path.drive))


def _gain(problem: Problem, drive: Tensor) -> float:
    """A band that pays may be narrower than the mean overshoot, so shorter ones count too."""
    shares = drive.new_tensor(_SHARES)
    drives = drive[:, None] + shares[:, None] * (_overshooting(problem, drive) - drive)[:, None]
    paid = problem.log_payoff((roll_out(problem, drives)[0][-1],)).nan_to_num(_NOTHING, 0, _NOTHING)
    return problem.eps * float((paid + shares.log() - shares).logsumexp(0) + math.log(_LOG_RATIO))


def _overshooting(problem: Problem, drive: Tensor) -> Tensor:
    """Into the set by the mean overshoot, which adds ε to the action."""
    return drive * (1 + problem.eps / action(problem, drive)).sqrt()
