"""The HJB loss."""

import torch
from torch import Tensor

from rarecontrol.controls.neural import Neural
from rarecontrol.sampling.batch import Batch
from rarecontrol.training.losses.base import Loss, robust_square


class HJB(Loss):
    """The HJB residual along the paths, integrated over windows, with the terminal condition.

    By Itô's formula, the change of g/ε + log w over a window is ∫(∂_t g + Hg) dt/ε, so no
    Hessian is needed. The twist cancels that identity's own noise, and is fitted even for a
    control that will not use it. Short windows say where g is wrong, and long ones carry the
    terminal condition back quickly, so all lengths count alike.
    """

    off_policy = True
    whole_paths = False

    def windows(self, control: Neural, steps: int) -> list[int]:
        lengths = [steps]
        while lengths[-1] >= 8:
            lengths.append(lengths[-1] // 4)
        # Splines are free to bend between any two steps, where no longer window would see it.
        return lengths + [1] * (control.design.ridges is not None and steps > 1)

    def __call__(self, control: Neural, batch: Batch) -> Tensor:
        terms = batch.terms(control.with_twist())
        gathered = terms.increments.cumsum(0)
        level = torch.cat([terms.values[:1], gathered + terms.values[1:]])
        # On a fixed horizon the time-only part is free, and is fitted afterwards. So is a rate.
        centred = control.on_grid or control.problem.is_rate
        steps = len(gathered)
        ends = [[*range(0, steps, length), steps] for length in self.windows(control, steps)]
        residuals = [level[each].diff(dim=0) for each in ends]
        return robust_square(torch.cat(residuals), batch.detour, centred) / len(residuals)
