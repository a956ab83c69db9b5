"""Proposals for all the normals η of a path at once. They differ from N(0, I) in few directions."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.controls.base import Control, Proposal, WholeDraw
from rarecontrol.problems.base import Problem
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.linear import dot

# The counted work of a product of two numbers in a matrix product, and of one part's density.
_PRODUCT, _DENSITY = 4e-11, 8e-9
# Beyond this many standard deviations, a tail is inverted by Newton's method.
_DEEP = 20.0
# Where erfc is below 1e-250, and not yet slow.
_FAR = 24.0


class Family(nn.Module):
    """Some laws, each a blend over the same parts. A part moves t = e·η along its unit direction e.
    All reshape z = A η along axes A, which are orthonormal and across every e.

    Under law l, z is normal with these `means` and `log_variances[l]`. A part's edge then lies at
    t₀ = `edges` − ½ Σ `bends` z². The law of t is the standard one times Φ((t − t₀)/`blurs[l]`), or
    N(t₀, 1) where the blur is infinite.
    """

    directions: Tensor  # (parts, size)
    edges: Tensor
    log_shares: Tensor
    blurs: Tensor  # (laws,)
    axes: Tensor  # (rank, size)
    means: Tensor
    bends: Tensor
    log_variances: Tensor  # (laws, rank)

    def __init__(self, **tables: Tensor) -> None:
        super().__init__()
        none = tables["edges"][:0]
        unshaped = {"axes": tables["directions"][:0], "means": none, "bends": none}
        unshaped["log_variances"] = none.expand(len(tables["blurs"]), -1)
        for name, table in (unshaped | tables).items():
            dtype = torch.float32 if name in ("directions", "axes") else torch.float64
            self.register_buffer(name, table.to(dtype).contiguous())
        self.log_shares = self.log_shares.log_softmax(0)

    def reshape(self, normals: Tensor, law: Tensor, generator: torch.Generator) -> Tensor:
        """Turns each row of standard normals into a draw of its law."""
        part = torch.multinomial(self.log_shares.exp(), len(normals), True, generator=generator)
        old, direction, blur = normals @ self.axes.T, self.directions[part], self.blurs[law]
        z = self.means + (0.5 * self.log_variances[law]).exp() * old
        edge = self.edges[part] - 0.5 * z**2 @ self.bends
        # t + blur · noise lies beyond the edge, and t is normal given that sum.
        t, size = dot(normals, direction).double(), (1 + blur**2).sqrt()
        luck = 1 - torch.empty_like(t).uniform_(generator=generator)
        move = edge.where(blur == math.inf, (_beyond(edge / size, luck) + blur * t) / size - t)
        moved = direction.mul_(move.float()[:, None]).add_(normals)
        return moved.addmm_((z - old).float(), self.axes) if len(self.axes) else moved

    def log_densities(self, normals: Tensor) -> Tensor:
        """Relative to the standard law, (rows, laws)."""
        t, z = ((normals @ rows.T).double() for rows in (self.directions, self.axes))
        edge = self.edges - 0.5 * (z**2 @ self.bends)[:, None] if len(self.axes) else self.edges
        along = {blur: self._along(t, edge, blur) for blur in set(self.blurs.tolist())}
        squares = (z - self.means) ** 2 @ (-self.log_variances).exp().T
        across = dot(z, z)[:, None] - squares - self.log_variances.sum(-1)
        return torch.stack([along[blur] for blur in self.blurs.tolist()], -1) + across / 2

    def _along(self, t: Tensor, edge: Tensor, blur: float) -> Tensor:
        if blur == math.inf:
            return (self.log_shares + edge * (t - 0.5 * edge)).logsumexp(-1)
        sizes = self.log_shares - torch.special.log_ndtr(-edge / math.hypot(1, blur))
        top, short = sizes.amax(-1, keepdim=True), (edge - t) / (blur * math.sqrt(2))
        # In logs, each term would cost several times as much.
        return dot(short.clamp_(max=_FAR).erfc_(), (sizes - top).exp() / 2).log() + top[..., 0]


class WholeNoise(Control):
    """A blend of the laws of some families, with a share for each law. A path is drawn from one,
    and weighted by the density of the blend."""

    kind = "whole noise"
    shares: Tensor

    def __init__(self, problem: Problem, families: Sequence[Family], shares: Tensor) -> None:
        super().__init__(problem)
        self.families = nn.ModuleList(families)
        self.register_buffer("shares", (shares / shares.sum()).to(problem.sde.x0))
        self.size = self.whole_normals = families[0].directions.shape[1]
        rows = sum(len(family.edges) + 3 * len(family.axes) for family in families)
        parts = sum(len(family.edges) * len(family.blurs) for family in families)
        self.draw_work = _PRODUCT * rows * self.size + _DENSITY * parts

    def proposal(self, step: Step) -> Proposal:
        return Proposal()

    def draw_whole(self, paths: int, generator: torch.Generator) -> WholeDraw:
        normals, steps, m = self.normals(paths, generator), self.problem.steps, self.problem.drives
        start, rest = normals.split([self.size - steps * m, steps * m], -1)
        by_step = rest.unflatten(-1, (steps, m)).transpose(0, 1)
        return WholeDraw(start, by_step, self.log_ratio(normals))

    def normals(self, paths: int, generator: torch.Generator) -> Tensor:
        chosen = torch.multinomial(self.shares, paths, True, generator=generator)
        normals = torch.empty(paths, self.size, dtype=torch.float32, device=chosen.device)
        normals.normal_(generator=generator)
        for family in self.each_family:
            if len(rows := ((chosen >= 0) & (chosen < len(family.blurs))).nonzero()[:, 0]):
                normals[rows] = family.reshape(normals[rows], chosen[rows], generator)
            chosen = chosen - len(family.blurs)
        return normals

    def log_densities(self, normals: Tensor) -> Tensor:
        """Under each law, relative to the standard one."""
        return torch.cat([family.log_densities(normals.float()) for family in self.each_family], -1)

    def log_ratio(self, normals: Tensor) -> Tensor:
        return -(self.log_densities(normals) + self.shares.log()).logsumexp(-1)

    @property
    def each_family(self) -> list[Family]:
        return list(self.families)  # type: ignore[arg-type]

    def describe(self) -> dict[str, Any]:
        return {"families": [dict(f.state_dict()) for f in self.families], "shares": self.shares}

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        families = [Family(**tables).to(problem.device) for tables in saved["families"]]
        return cls(problem, families, saved["shares"])


def with_plain_paths(controls: Sequence[WholeNoise]) -> WholeNoise:
    """Their blend, on the longest one's problem. Half of each share goes to its plain shifts, which
    also serve the levels around its own."""
    longest = max(controls, key=lambda control: control.size)
    one = longest.shares.new_ones(1)
    nowhere = longest.shares.new_zeros(1, longest.size)
    families = [Family(directions=nowhere, edges=0 * one, log_shares=one, blurs=math.inf * one)]
    shares = [one]
    for control in controls:
        for family in control.each_family:
            tables = dict(family.state_dict())
            for name in ("directions", "axes"):
                tables[name] = nn.functional.pad(tables[name], (0, longest.size - control.size))
            families.append(Family(**tables))
        shifts = control.shares * torch.cat([f.blurs.isinf() for f in control.each_family])
        shares.append((control.shares + shifts / shifts.sum()) / 2)
    return WholeNoise(longest.problem, families, torch.cat(shares))


def _beyond(edge: Tensor, luck: Tensor) -> Tensor:
    """The u at which a standard normal's tail is `luck` times that at the edge."""
    wanted = torch.special.log_ndtr(-edge) + luck.log()
    u = (edge.clamp(min=_DEEP) ** 2 - 2 * luck.log()).sqrt()
    for _ in range(3):
        u = u + (torch.special.log_ndtr(-u) - wanted) / (u + 1 / u)
    return torch.where(edge > _DEEP, u, -torch.special.ndtri(wanted.exp().clamp(max=1 - 1e-16)))
