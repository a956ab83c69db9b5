"""Whether paths can reach infinity before the horizon, where an unbounded payoff has no mean."""

import torch
from torch import Tensor

from rarecontrol.controls.plain import Plain
from rarecontrol.errors import place
from rarecontrol.instanton.search import has_instantons
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.sampling.loop import watched
from rarecontrol.sampling.noise import Noise
from rarecontrol.splitting.cross_check import FAILURES
from rarecontrol.support.linear import dot
from rarecontrol.support.memory import memo

# Distances in the state's own scales. A drift explodes if its outward rate grows between them.
_FAR, _VERY_FAR, _FASTER = 1e3, 1e6, 4.0
# An explosion counts if one of so many paths meets it, under noise up to so many times as strong.
_PATHS, _NOISE_FACTORS, _MOST_STEPS, _LOOKS = 256, (1, 4, 16), 4000, 8
# The flow moves by this share of its distance in each of so many steps.
_STRIDE, _FLOW_STEPS, _RAYS = 0.1, 400, 64


@memo
def explosion(problem: Problem) -> str | None:
    """Why the quantity is not defined, if paths can explode and its payoff grows as they do."""
    if problem.is_probability or not has_instantons(problem) or problem.sde.after_step is not None:
        return None
    try:
        if not _is_superlinear(problem):
            return None
        for noise_factor in _NOISE_FACTORS:
            if (start := _explosive_start(problem, noise_factor)) is not None:
                return (
                    f"Paths can explode before T, as from {place(start)}, and the payoff grows "
                    "with them. So its mean is not finite, however few do. Make the drift bring "
                    "paths back, or bound the payoff."
                )
    except FAILURES:
        pass  # its functions are not defined so far out
    return None


def _is_superlinear(problem: Problem) -> bool:
    sde, scales = problem.sde, problem.scales
    rays = probe_points(0 * sde.x0, _RAYS // 2, 1.0)
    rays = torch.nn.functional.normalize(torch.cat([rays, -rays]), dim=-1)
    t = problem.time_scale * torch.linspace(0, 0.9, 1 if sde.autonomous else _RAYS).to(rays)
    far, very_far = (
        dot(sde.drift(t, sde.x0 + distance * scales * rays) / scales, rays) / distance
        for distance in (_FAR, _VERY_FAR)
    )
    return bool(((far > 0) & (very_far >= _FASTER * far)).any())


def _explosive_start(problem: Problem, noise_factor: int) -> Tensor | None:
    """Of the states reached under strong noise, one from which the drift alone explodes in time."""
    steps = min(problem.steps * noise_factor, _MOST_STEPS)
    hot = problem.with_dt(problem.time_scale / steps, "euler").at_temperature(
        noise_factor * problem.eps
    )
    (states,) = watched(Plain(hot), _PATHS, Noise(hot, 0), lambda move: move.after[:1])[1]
    # A step that is longer than the distance so far may be the scheme's own instability.
    offsets = (states - hot.sde.x0) / problem.scales
    sound = (offsets.diff(dim=0).norm(dim=-1) < 1 + offsets[:-1].norm(dim=-1) / 2).cumprod(0)
    k = hot.indices()[: -1 : max(steps // _LOOKS, 1)].minimum(sound.sum(0))
    starts = states.gather(0, k[..., None].expand(-1, -1, states.shape[-1])).flatten(0, 1)
    explodes, far, very_far = _flow(problem, (k.flatten() + 1) * hot.dt, starts)
    if not explodes.any():
        return None
    paid = [hot.log_payoff((x[explodes],)) for x in (far, very_far)]
    grows = ~(paid[1] <= paid[0] + 1)
    return starts[explodes][grows][0] if grows.any() else None


def _flow(problem: Problem, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which noiseless paths explode before the horizon, and where they pass each distance."""
    x0, scales, horizon = problem.sde.x0, problem.scales, problem.time_scale
    t, far, began = t.to(x), x, torch.zeros_like(x[:, 0])
    last = torch.zeros_like(began)
    for _ in range(_FLOW_STEPS):
        distance = ((x - x0) / scales).norm(dim=-1)
        going = (distance < _VERY_FAR) & (t < horizon)
        if not going.any():
            break
        drift = problem.sde.drift(t.clamp(max=horizon), x)
        dt = (_STRIDE * (1 + distance) / (drift / scales).norm(dim=-1)).clamp(max=horizon / _LOOKS)
        near = going & (distance < _FAR)
        far, began, last = x.where(near[:, None], far), dt.where(near, began), dt.where(going, last)
        x, t = (x + dt[:, None] * drift).where(going[:, None], x), t + dt.where(going, 0.0)
    arrived = ((x - x0) / scales).norm(dim=-1) >= _VERY_FAR
    return arrived & (t < horizon) & (_FASTER * last < began), far, x
