"""The interface between controls and the sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from rarecontrol.controls.fitted_start import fit_initial_proposal
from rarecontrol.controls.initial_proposal import InitialProposal
from rarecontrol.errors import InputError, StorageError
from rarecontrol.native.scan import row_by_row
from rarecontrol.problems.arguments import check_problem
from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.findings.probing import probe_points
from rarecontrol.problems.findings.structure import scan_of
from rarecontrol.problems.functions import UserFunction
from rarecontrol.problems.schemes.base import Step
from rarecontrol.support.entry import entry_point
from rarecontrol.support.files import PathLike, save_tensors
from rarecontrol.support.linear import Scale, dot
from rarecontrol.support.memory import Memory, Remembered, memo
from rarecontrol.support.modules import moved, shallow_copy
from rarecontrol.support.skew import Skew

CONTROL_KIND, CONTROL_FORMAT = "saved control", 3
_OF_THE_GRID = "dt", "scheme", "halvings", "steps"


class Proposal(NamedTuple):
    """The law of one step's drive: v = shift + √(ε/dt) · scale · ξ, for standard normal ξ.

    None is no shift, or the identity. A control variate sets `integrand` = σᵀ∇φ instead.
    A `skew` comes only with a scale, and acts on ξ first.
    """

    shift: Tensor | None = None
    scale: Scale | None = None
    integrand: Tensor | None = None
    value: Tensor | None = None  # g, where it came at no extra cost
    skew: Skew | None = None

    def draw(self, step: Step, normal: Tensor) -> tuple[Tensor, Tensor | None]:
        """The drive, and the exact log of its untilted density over its tilted one."""
        size = (step.eps / step.dt).sqrt()
        if self.scale is None:
            if self.shift is None:
                return size * normal, None
            offset = self.shift / size
            return self.shift + size * normal, -dot(offset, normal + 0.5 * offset)
        skewed, log_det = (normal, None) if self.skew is None else self.skew.apply(normal)
        drive = size * self.scale.apply(skewed)
        if self.shift is not None:
            drive = drive + self.shift
        return drive, self._log_ratio(drive / size, normal, log_det)

    def log_ratio(self, step: Step, drive: Tensor) -> Tensor:
        """The same log ratio, for a drive that anybody drew."""
        size = (step.eps / step.dt).sqrt()
        return self._log_ratio(drive / size, *self._undone(drive, size))

    def normal_of(self, step: Step, drive: Tensor) -> Tensor:
        """The ξ from which it would draw this drive."""
        return self._undone(drive, (step.eps / step.dt).sqrt())[0]

    def _undone(self, drive: Tensor, size: Tensor) -> tuple[Tensor, Tensor | None]:
        """ξ, and the skew's log-determinant there."""
        normal = (drive if self.shift is None else drive - self.shift) / size
        if self.scale is not None:
            normal = self.scale.solve(normal)
        return (normal, None) if self.skew is None else self.skew.solve(normal)

    def _log_ratio(self, untilted: Tensor, normal: Tensor, log_det: Tensor | None) -> Tensor:
        gap = 0.5 * dot(normal - untilted, normal + untilted)
        gap = gap if log_det is None else gap + log_det
        return gap if self.scale is None else gap + self.scale.log_det()


class Draw(NamedTuple):
    proposal: Proposal
    drive: Tensor
    log_ratio: Tensor | None
    memory: State = ()


class Beginning(NamedTuple):
    state: State
    start: Tensor | None  # the normals of a random start


class WholeDraw(NamedTuple):
    """All the normals of some paths, with the log of their own density over the one that drew."""

    start: Tensor  # of a random start, (paths, size)
    steps: Tensor  # (steps, paths, drives)
    log_ratio: Tensor


class Control(nn.Module, ABC):
    """A rule for drawing each step. Every control gives an unbiased estimate.

    A control that can be saved names its `kind`, and implements `describe` and `restore`.
    """

    kind: ClassVar[str | None] = None
    kinds: ClassVar[dict[str, type["Control"]]] = {}

    problem: Problem
    cost = 1.0  # of a step, relative to one under g2; decides when compiling pays
    on_grid = True  # whether it holds tables over the problem's own time steps
    local = False  # whether it knows stopped paths only near its instantons
    defensive = False  # whether some of its paths are drawn by a defensive component
    # So many normals of a path are drawn at once, by `draw_whole`. `proposal` then does nothing.
    whole_normals = 0
    draw_work = 0.0  # the counted work of drawing one whole path
    learning_curve: dict[str, Any] | None = None  # from `rc.train`; it is not saved

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls) and cls.kind is not None:
            Control.kinds[cls.kind] = cls

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        check_problem(problem)
        # Kept out of the module tree: the problem is no part of a control's state.
        self.__dict__["problem"] = problem
        self._memory, self._device = Memory(), problem.device

    @classmethod
    def ties_to_grid(cls, problem: Problem) -> bool:
        """What `on_grid` would be for this problem."""
        return cls.on_grid

    @abstractmethod
    def proposal(self, step: Step) -> Proposal:
        """The law of the drive at these states."""

    def initial_proposal(self) -> InitialProposal:
        """The law of a random start's normals."""
        assert self.problem.sde.law is not None
        return InitialProposal.around(self.problem.sde.x0.new_zeros(self.problem.sde.law.size))

    def memory(self, paths: int, generator: torch.Generator, start: Tensor | None) -> State:
        """What each new path carries for this control, at the end of its state."""
        return ()

    def begin(
        self,
        paths: int,
        generator: torch.Generator,
        initial_proposal: InitialProposal | None = None,
    ) -> Beginning:
        """New paths. Another `initial_proposal` may replace the control's own."""
        problem = self.problem
        if problem.sde.law is None:
            return Beginning((*problem.start(paths), *self.memory(paths, generator, None)), None)
        initial_proposal = initial_proposal or self.initial_proposal()
        start = initial_proposal.draw(paths, generator)
        x, _, *rest = problem.start_at(problem.sde.start_from(start))
        memory = self.memory(paths, generator, start)
        return Beginning((x, initial_proposal.log_ratio(start), *rest, *memory), start)

    def draw_whole(self, paths: int, generator: torch.Generator) -> WholeDraw:
        """For a control with `whole_normals`."""
        raise NotImplementedError

    def require_steps(self, caller: str) -> None:
        """Refuse a control that has no law for a single step, on behalf of one who needs it."""
        if self.whole_normals:
            raise InputError(
                f"{caller} needs a control that steers step by step, and this one draws all of a "
                "path's noise at once. Use rc.estimate with it, or pass rc.g1(problem)."
            )

    def draw(self, step: Step, normal: Tensor, state: State) -> Draw:
        proposal = self.proposal(step)
        return Draw(proposal, *proposal.draw(step, normal))

    def log_ratios(self, step: Step, drive: Tensor) -> Tensor:
        """For drives that anybody drew, under each of this control's parts: (..., parts)."""
        return self.proposal(step).log_ratio(step, drive)[..., None]

    def start_log_ratios(self, start: Tensor) -> Tensor:
        """The same for the normals of a random start."""
        return self.initial_proposal().log_ratio(start)[..., None]

    def whole_log_ratio(self, sums: Tensor) -> Tensor:
        """Of whole paths, from the sums of their `log_ratios`."""
        return sums[..., 0]

    def on(self, problem: Problem) -> Self:
        """This control, acting on another problem of the same shape, such as another ε."""
        if problem is self.problem and problem.device == self._device:
            return self
        problem = on_grid_of(shape_of(self.problem), problem, self.on_grid)
        twin = shallow_copy(self) if problem.device == self._device else moved(self, problem.device)
        twin._device = problem.device
        twin.__dict__["problem"] = problem
        for name, child in self.named_children():
            if isinstance(child, Control):
                twin.add_module(name, child.on(problem))
        return twin

    def recall(self, label: Hashable, at_eps: bool, find: Callable[[], Remembered]) -> Remembered:
        """For `memo`: what depends on this control and its problem, and not on a run's seed."""
        problem = self.problem
        with torch.no_grad():
            x = probe_points(problem.sde.x0, 8, 0.5, problem.scales)
            step = problem.step(problem.index(problem.steps // 2), x)
            drive = x.new_full((len(x), problem.drives), (problem.eps / problem.dt) ** 0.5)
            signature = self.proposal(step).log_ratio(step, drive).cpu().numpy().tobytes()
        own = [part for part in self.modules() if isinstance(part, UserFunction)]
        digests = (part.digest(problem.sde.x0, problem.horizon) for part in own)
        key = problem.identity((label, self.kind, problem.eps, signature, *digests))
        return self._memory.recall(key, find)

    def describe(self) -> dict[str, Any]:
        """Tensors and plain data from which `restore` rebuilds the control."""
        raise StorageError(
            f"A {type(self).__name__} holds your own code, and saved controls hold data only. "
            "Build it again from your function instead."
        )

    @classmethod
    def restore(cls, problem: Problem, saved: dict[str, Any], network: nn.Module | None) -> Self:
        raise NotImplementedError

    @entry_point
    def save(self, path: PathLike) -> None:
        """Write the control to one file, which `rc.load` reads."""
        save_tensors(path, CONTROL_KIND, CONTROL_FORMAT, file_content(self))


class Jet(NamedTuple):
    """What a potential says at one step: g(t, x), the p of the shift σᵀp, and the twist."""

    value: Tensor
    momentum: Tensor
    scale: Scale | None
    skew: Skew | None = None

    def proposal(self, step: Step) -> Proposal:
        return Proposal(step.steer(self.momentum), self.scale, value=self.value, skew=self.skew)


class Potential(Control):
    """A control that tilts the drift to b + D∇g. g approximates ε log of the value to go."""

    quadratic = False  # whether g has the same Hessian at every x
    calibrated = False  # whether the level of g means anything, and not only its slope

    @abstractmethod
    def jet(self, step: Step) -> Jet: ...

    def proposal(self, step: Step) -> Proposal:
        return self.jet(step).proposal(step)

    def with_edge_moved(self, step: Step, correction: Jet) -> Jet | None:
        """Its jet where a correction moves the sharp edge of an event. None if it has no edge."""
        return None

    def value(self, k: int | Tensor, x: Tensor) -> Tensor:
        """g at the chain's states x of step k, from 0 to n. A tensor k must be below n."""
        if isinstance(k, int) and k == self.problem.steps and not self.problem.is_rate:
            return self.problem.final_value(x)
        return self.jet(self.problem.step(self.problem.index(k), x)).value

    @memo
    def initial_proposal(self) -> InitialProposal:
        def importance(x: Tensor) -> Tensor:
            guess = self.value(0, x) / self.problem.eps
            return self.problem.known_importance(x, guess) if self.calibrated else guess

        return fit_initial_proposal(self.problem, importance)

    def importance(self) -> Callable[[int, Tensor], Tensor]:
        """g/ε before the last step, for a caller that asks many times."""
        problem = self.problem
        return row_by_row(lambda k, x: self.value(k, x) / problem.eps, partial(scan_of, problem))

    @entry_point
    def forward(self, t: float, x: Any) -> Tensor:
        """g(t, x) at the step nearest to t, for states (..., d). g(0, x0) estimates Z."""
        states = torch.as_tensor(x, dtype=torch.float64, device=self.problem.device).clone()
        rows = states.reshape(-1, self.problem.sde.dimension)
        return self.value_at(float(t), rows).reshape(states.shape[:-1])

    def value_at(self, t: float, position: Tensor) -> Tensor:
        problem, k = self.problem, self.nearest_step(t)
        state = problem.stepper.state(problem.sde, problem.index(k), position)
        return self.value(k, state) - problem.unpaid(problem.index(k), position)

    def nearest_step(self, t: float) -> int:
        k = 1 if self.problem.is_rate else self.problem.nearest_step(t)
        if not 0 <= k <= self.problem.steps:
            raise InputError(f"t must lie between 0 and the horizon; received {t!r}.")
        return k


def file_content(control: Control) -> dict[str, Any]:
    problem = control.problem
    return {
        "control": pack(control),
        "shape": shape_of(problem),
        "eps": problem.eps,
        "fingerprint": problem.fingerprint(),
    }


def pack(control: Control) -> dict[str, Any]:
    return {**control.describe(), "kind": control.kind}


def kind_of(saved: dict[str, Any]) -> type[Control]:
    if saved["kind"] not in Control.kinds:
        raise StorageError(f"Unknown kind of control {saved['kind']!r}. Upgrade rarecontrol.")
    return Control.kinds[saved["kind"]]


def unpack(problem: Problem, saved: dict[str, Any], network: nn.Module | None = None) -> Any:
    return kind_of(saved).restore(problem, saved, network)


def shape_of(problem: Problem) -> dict[str, Any]:
    return {
        "quantity": type(problem).__name__,
        "dimension": problem.sde.dimension,
        "noise dimension": problem.sde.noise_dimension,
        "T": problem.horizon,
        "dt": problem.dt,
        "scheme": problem.scheme,
    } | ({"halvings": problem.halvings, "steps": problem.steps} if problem.knots else {})


def on_grid_of(built_for: dict[str, Any], problem: Problem, tied: bool) -> Problem:
    """The problem, if a control `built_for` this shape fits it. One that is `tied` to its grid
    needs the same grid. A problem that has none takes the control's.
    """
    grid = built_for["dt"], built_for["scheme"]
    if grid[0] is not None and not problem.has_grid and built_for["T"] == problem.horizon:
        problem = problem.on_grid(grid[0], problem.scheme or grid[1], built_for.get("halvings", 0))
    own = shape_of(problem)
    for name in own | built_for:
        actual = own.get(name)
        if built_for.get(name) != actual and (tied or name not in _OF_THE_GRID):
            raise InputError(
                f"The control does not fit this problem: it was built for {name} = "
                f"{built_for.get(name)}, and the problem has {name} = {actual}. Build or train a "
                "control for this problem."
            )
    return problem
