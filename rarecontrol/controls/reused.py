"""A control at work on a problem other than its own. Weights stay exact under any control."""

from dataclasses import replace

from torch import Generator, Tensor

from rarecontrol.controls.base import Control, Draw, Proposal, WholeDraw
from rarecontrol.controls.initial_proposal import InitialProposal
from rarecontrol.problems.base import Problem, State
from rarecontrol.problems.schemes.base import Step


class Reused(Control):
    """The `problem` has the same drives. Its step k counts as the control's step k − `delay`."""

    def __init__(self, control: Control, problem: Problem, delay: int = 0) -> None:
        super().__init__(problem)
        self.control, self.cost, self.delay = control, control.cost, delay
        self.whole_normals, self.draw_work = control.whole_normals, control.draw_work

    def draw_whole(self, paths: int, generator: Generator) -> WholeDraw:
        whole, steps = self.control.draw_whole(paths, generator), self.problem.steps
        if len(whole.steps) == steps:
            return whole
        normals = whole.steps.new_empty(steps, *whole.steps.shape[1:]).normal_(generator=generator)
        kept = whole.steps[max(-self.delay, 0) :][: steps - max(self.delay, 0)]
        normals[max(self.delay, 0) :][: len(kept)] = kept
        return whole._replace(steps=normals)

    def proposal(self, step: Step) -> Proposal:
        return self.control.proposal(self._own(step))

    def initial_proposal(self) -> InitialProposal:
        return self.control.initial_proposal()

    def memory(self, paths: int, generator: Generator, start: Tensor | None) -> State:
        return self.control.memory(paths, generator, start)

    def draw(self, step: Step, normal: Tensor, state: State) -> Draw:
        return self.control.draw(self._own(step), normal, state)

    def _own(self, step: Step) -> Step:
        own = self.control.problem
        if not own.horizon or own.steps == self.problem.steps:
            return step
        k = (step.k - self.delay).clamp(0, own.steps - 1)
        return replace(
            step, k=k, t=own.stepper.time(k, step.t) if own.knots else k.to(step.t) * step.dt
        )
