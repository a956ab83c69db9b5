"""The learned function inside a neural control, and the user's module that may replace it."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from rarecontrol.controls.curvature import Curvature
from rarecontrol.controls.networks import DefaultNetwork
from rarecontrol.controls.ridges import Layout, Ridges
from rarecontrol.errors import InputError, summarize
from rarecontrol.problems.base import Problem
from rarecontrol.problems.findings.periods import wave_numbers
from rarecontrol.problems.functions import takes_time
from rarecontrol.support import seeds
from rarecontrol.support.calculus import gradient, tracked
from rarecontrol.support.linear import Scale, matvec
from rarecontrol.support.modules import deep_copy


@dataclass(frozen=True)
class Design:
    """Everything but the weights that is needed to build a field again."""

    features: int
    twists: int
    width: int
    depth: int
    local: bool
    size: float  # of the value, for a network output of 1
    centres: int = 1  # of the input: one, or one for each step
    curved: bool = False  # whether a `Curvature` is added
    ridges: tuple[Any, ...] | None = None  # the `Layout` of the `Ridges`, if they are added
    share: float = 1.0  # of the network's output that counts
    directions: int = 0  # if not zero, the network reads the state along so many
    periods: tuple[float, ...] = ()  # as `periods` finds them, if there are any


class Field(nn.Module):
    """A value and some twists, as functions of clock features and the state.

    A user's module gives the value, and may give the twists too. Else the default network does.
    A `strength` of zero switches the field off, whatever its weights.
    """

    centre: Tensor
    spread: Tensor
    directions: Tensor
    periods: Tensor
    waves: Tensor
    strength: Tensor

    def __init__(
        self, problem: Problem, design: Design, custom: nn.Module | None, seed: int
    ) -> None:
        super().__init__()
        x0, self.design = problem.sde.x0, design
        self.register_buffer("centre", x0.repeat(design.centres, 1))
        self.register_buffer("spread", x0.new_ones(inputs := design.directions or len(x0)))
        if design.directions:
            self.register_buffer("directions", x0.new_zeros(inputs, len(x0)))
        if design.periods:
            self.register_buffer("periods", x0.new_tensor(design.periods), persistent=False)
            self.register_buffer("waves", wave_numbers(self.periods), persistent=False)
            inputs *= 2
        self.register_buffer("strength", x0.new_ones(()))
        with seeds.seeded(seed):
            sizes = design.features, inputs, design.twists, design.width, design.depth
            self.network = DefaultNetwork(*sizes, design.local).to(x0.device)
        self.network.requires_grad_(design.share > 0)
        self.curvature = Curvature(problem) if design.curved else None
        self.ridges = None if design.ridges is None else Ridges(problem, Layout(*design.ridges))
        self.custom = None if custom is None else CustomNetwork(custom, problem)

    def forward(
        self, features: Tensor, t: Tensor, x: Tensor, k: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The value, its gradient in x, and the twists. A moving centre needs the step k."""
        away = x - (self.centre[k] if self.design.centres > 1 else self.centre[0])
        away = matvec(self.directions, away) if self.design.directions else away
        z, own = (away / self.spread).float(), self.custom
        if own is None or not own.twists:
            network = self._on_circles if self.design.periods else self.network
            value, slope, twists = network(features.float(), away if self.design.periods else z)
        if (share := self.design.share) != 1:
            value, slope, twists = share * value, share * slope, share * twists
        if self.curvature is not None:
            bend, pull = self.curvature(k, z)
            value, slope = value + bend, slope + pull
        if own is None:
            size = self.strength * self.design.size
            slope = size / self.spread * slope
            slope = slope @ self.directions if self.design.directions else slope
            return size * value.to(x), slope, self.strength * twists
        graph = torch.is_grad_enabled()
        with torch.enable_grad():
            point = tracked(x)
            outputs = self.strength * own(t, point)
            slope = gradient(outputs[..., 0], point, graph)
        outputs = outputs if graph else outputs.detach()
        if not own.twists:
            return outputs[..., 0], slope, self.strength * twists
        shears = self.design.twists - own.twists
        return outputs[..., 0], slope, nn.functional.pad(outputs[..., 1:], (0, shears))

    def _on_circles(self, features: Tensor, away: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The network reads an angle by its sine and cosine, and no coordinate that is ignored."""
        is_angle, read, angle = self.waves > 0, self.periods.isfinite(), away * self.waves
        radius = 1 / (self.spread * self.waves.where(is_angle, 1.0))
        along = (radius * angle.sin()).where(is_angle, away / self.spread * read)
        z = torch.cat([along, radius * (1 - angle.cos())], -1).float()
        value, slope, twists = self.network(features, z)
        first, second = slope.chunk(2, -1)
        return value, (first * angle.cos() + second * angle.sin()) * read, twists

    def shared_twist(self, k: Tensor) -> Scale | None:
        """What its curvature asks of step k, at every state."""
        if self.curvature is None:
            return None
        return self.curvature.twist(k, self.strength * self.design.size, self.spread)

    def describe(self) -> dict[str, Any]:
        state = dict(self.state_dict())
        return {"design": asdict(self.design), "custom": self.custom is not None, "state": state}

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        if saved["custom"] and network is None:
            raise InputError(
                "This control was trained with your own network, whose code is not in the file. "
                "Pass a fresh one of the same design: rc.load(path, problem, network=MyNetwork())."
            )
        field = cls(
            problem, Design(**saved["design"]), network if saved["custom"] else None, seed=0
        )
        field.load_state_dict(saved["state"])
        return field.requires_grad_(False)


class CustomNetwork(nn.Module):
    """A copy of the user's module, called as module(t, x) or on the rows (t, x).

    t has shape (rows, 1) and x (rows, d), in the module's own precision. It returns the value, or
    (rows, 1 + m): the value, and one twist for each drive.
    """

    def __init__(self, module: nn.Module, problem: Problem) -> None:
        super().__init__()
        if not isinstance(module, nn.Module) or not list(module.parameters()):
            raise InputError(f"network must be an nn.Module with parameters; received {module!r}.")
        self.module = deep_copy(module).to(problem.device).eval()
        self.separate = takes_time(module)
        x = problem.sde.x0.repeat(3, 1)
        try:
            self.twists = self(x.new_zeros(1), x).shape[-1] - 1
        except Exception as error:
            raise InputError(
                f"network must map t (rows, 1) and x (rows, {x.shape[1]}), as two arguments or as "
                f"one of {x.shape[1] + 1} columns, to one number a row ({summarize(error)})."
            ) from error
        if self.twists not in (0, 0 if problem.time_rate else problem.drives):
            raise InputError(
                f"network must map each row to one number, the potential, or to that and "
                f"{problem.drives} twists; it gave {self.twists + 1}. Training takes the gradient."
            )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., outputs)."""
        batch, dtype = x.shape[:-1], next(self.module.parameters()).dtype
        times, rows = t.expand(batch).reshape(-1, 1).to(dtype), x.reshape(-1, x.shape[-1]).to(dtype)
        output = (
            self.module(times, rows) if self.separate else self.module(torch.cat([times, rows], -1))
        )
        result: Tensor = output.reshape(*batch, -1).to(x)
        return result
