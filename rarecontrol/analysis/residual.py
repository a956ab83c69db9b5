"""The HJB residual of a potential on the chain, in which the time step does not leak.

    r_k(x) dt = ε log E exp(g_{k+1}(X')/ε) + ℓ dt − g_k(x)

The expectation is taken by expanding g to second order around the tilted mean of X'. That is
exact for a quadratic g, and tends to (∂_t g + Hg) dt as dt → 0.
"""

import torch
from torch import Tensor

from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.variate import ControlVariate
from rarecontrol.errors import InputError
from rarecontrol.native.replay import Tensors
from rarecontrol.sampling.repeated import Repeated
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import dot

# Beyond this many noises a random trace estimate replaces the Hessian of each sample, and of all.
_FULL_HESSIAN, _SHARED_HESSIAN = 8, 256
# The Gaussian integral diverges at a trace of 1, and is used below this.
_MOST_CONVEX = 0.9


def potential_of(control: Control, k: int | Tensor, x: Tensor) -> Tensor:
    if isinstance(control, Potential):
        return control.value(k, x)
    if isinstance(control, ControlVariate):
        problem, index = control.problem, control.problem.index(k)
        return control.guess(problem.stepper.time(index, x), problem.position(index, x))[0]
    raise InputError(f"A {type(control).__name__} has no potential g, and so no HJB residual.")


class Residuals:
    """Along stretches of a control's paths, each step of which is `ratio` steps of its own.

    With `compile`, its first call gives the loop to Inductor. False leaves it to plain torch.
    """

    def __init__(self, control: Control, ratio: int = 1, compile: bool | None = None) -> None:
        self.control, self.ratio, self.to_compile = control, ratio, compile

        def body(k: Tensor, _: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
            return (), _residual(control, ratio * k, *given)

        self.loop = Repeated(control.problem, body, control)
        if compile is False:
            self.loop.scan.refusal = "compile=False"

    def __call__(self, first: int, states: Tensor, signs: Tensor) -> Tensor:
        """The part without noise, and the part that is proportional to ε, (2, steps, paths).

        For a control variate it is the linear residual ∂_t φ + Lφ. `signs` are random ±1.
        """
        last = self.ratio * (first + len(states) - 1)
        # After the last step of all the potential is the payoff, which needs k as an int.
        inner = len(states) - (last + 1 == self.control.problem.steps)
        inputs = states[:inner], signs[:inner]
        if self.to_compile and inner:
            self.to_compile = False
            self.loop.compile((), inputs, unroll=1, quiet=False)
        parts = [self.loop(first, (), inputs)[1]] if inner else []
        if inner < len(states):
            parts.append(
                tuple(r[None] for r in _residual(self.control, last, states[-1], signs[-1]))
            )
        terms = torch.cat([torch.stack(torch.broadcast_tensors(*part)) for part in parts], 1)
        return torch.stack([terms[0] - terms[1], terms[2]])


def _residual(control: Control, k: int | Tensor, x: Tensor, signs: Tensor) -> Tensors:
    """The part without noise is the first less the second. They nearly cancel, so that a trace
    could not be checked by their difference."""
    step = control.problem.step(control.problem.index(k), x)
    proposal = control.proposal(step)
    shift = torch.zeros_like(signs) if proposal.shift is None else proposal.shift.expand_as(signs)
    shared = isinstance(control, Potential) and control.quadratic and step.sigma.is_shared
    m = signs.shape[-1]
    shared &= m <= _SHARED_HESSIAN
    with torch.enable_grad():
        drive = tracked(shift)
        ahead = potential_of(control, k + 1, step.after(drive))
        if (kick := control.problem.kick_reward(step, drive)) is not None:
            ahead, shared = ahead + kick, False
        slope = gradient(ahead, drive, graph=not shared) / step.dt
        if shared:
            # One copy of a single point for each row of the Hessian.
            probe = tracked(step.y.new_zeros(m, m))
            there = potential_of(control, k + 1, step.y[:1] + step.dt * step.sigma.apply(probe))
            bend = gradient(gradient(there, probe, graph=True).diagonal(), probe)[None] / step.dt
        elif m <= _FULL_HESSIAN:
            bend = torch.stack([gradient(slope[..., j], drive) for j in range(m)], -2)
        else:
            bend = dot(gradient(dot(slope, signs), drive), signs)
    here = potential_of(control, k, step.x) if proposal.value is None else proposal.value
    reward = control.problem.reward(step)
    later, now = (ahead.detach() + (0 if reward is None else reward)) / step.dt, here / step.dt
    trace = bend if bend.dim() == 1 else bend.diagonal(dim1=-2, dim2=-1).sum(-1)
    if isinstance(control, ControlVariate):
        return later, now, 0.5 * step.eps / step.dt * trace
    gap = slope.detach() - shift
    gain, volume = dot(gap, gap), trace
    if bend.dim() == 3 and m == 1:
        # Where g is too convex for the Gaussian integral, the first-order terms stand.
        stiffness = torch.where(trace < _MOST_CONVEX, 1 - trace, 1.0)
        gain, volume = gain / stiffness, torch.where(trace < _MOST_CONVEX, -stiffness.log(), trace)
    elif bend.dim() == 3:
        factor, failed = torch.linalg.cholesky_ex(torch.eye(m).to(bend) - bend)
        columns = gap.T[None] if shared else gap.unsqueeze(-1)
        whitened = torch.linalg.solve_triangular(factor, columns, upper=False)
        gain = torch.where(failed == 0, whitened.square().sum(-2).flatten(), gain)
        volume = torch.where(
            failed == 0, -2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1), trace
        )
    return later + 0.5 * (gain - dot(shift, shift)), now, 0.5 * step.eps / step.dt * volume
