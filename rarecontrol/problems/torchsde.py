"""Reads a model that was written for torchsde, which is never imported."""

from typing import Any

import torch
from torch import Tensor, nn

from rarecontrol.errors import InputError
from rarecontrol.problems.starts.law import is_random
from rarecontrol.support import checks

_NOISE_TYPES = ("diagonal", "scalar", "additive", "general")


class Term(nn.Module):
    """The model's f or g. One that has its batch size written in gets batches of that size."""

    def __init__(self, model: Any, name: str, batch: int | None) -> None:
        super().__init__()
        self.model, self.name, self.batch = model, name, batch

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        if self.batch is None:
            return self._call(t, x)
        padded = torch.cat([x, x[:1].expand(-len(x) % self.batch, -1)])
        return torch.cat([self._call(t, rows) for rows in padded.split(self.batch)])[: len(x)]

    def _call(self, t: Tensor, x: Tensor) -> Tensor:
        if hasattr(self.model, self.name):
            value: Tensor = getattr(self.model, self.name)(t, x)
        else:
            value = self.model.f_and_g(t, x)["fg".index(self.name)]
        return value


def read_model(model: Any, x0: Any) -> tuple[Term, Term, Any, str]:
    """The drift, the noise, the start and the calculus."""
    terms = () if hasattr(model, "f_and_g") else ("f", "g")
    if missing := [n for n in (*terms, "noise_type", "sde_type") if not hasattr(model, n)]:
        raise InputError(
            f"The model has no {' or '.join(missing)}. As for torchsde, it needs the methods "
            "f(t, y) and g(t, y), and the attributes noise_type and sde_type."
        )
    checks.choice("noise_type", model.noise_type, _NOISE_TYPES)
    calculus, batch = checks.choice("sde_type", model.sde_type, ("ito", "stratonovich")), None
    if not is_random(x0) and (rows := checks.finite_tensor("x0", x0)).dim() == 2:
        if (rows != rows[0]).any():
            raise InputError(
                "The rows of x0 differ, and a few samples say nothing of a rare start. Give one "
                "state, or their law from torch.distributions."
            )
        batch, x0 = _fixed_batch(model, torch.as_tensor(x0)), rows[0]
    return Term(model, "f", batch), Term(model, "g", batch), x0, calculus


def _fixed_batch(model: Any, y0: Tensor) -> int | None:
    more = torch.cat([y0, y0[:1]])
    try:
        fits = all(len(Term(model, n, None)(y0.new_zeros(()), more)) == len(more) for n in "fg")
    except RuntimeError:
        fits = False
    return None if fits else len(y0)
