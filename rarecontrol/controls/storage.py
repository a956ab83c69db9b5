"""Reads saved controls."""

import torch
from torch import nn

from rarecontrol.controls.base import CONTROL_FORMAT, Control, require_same_shape, unpack
from rarecontrol.errors import InputError, StorageError, summarize
from rarecontrol.problems.base import Problem, check_problem
from rarecontrol.support.calculus import entry_point
from rarecontrol.support.files import PathLike, load_tensors


@entry_point
def load(
    path: PathLike, problem: Problem, *, network: nn.Module | None = None, strict: bool = True
) -> Control:
    """Read what `control.save` wrote. Nothing in the file is run as code.

    The problem must have the same shape and time grid; ε may differ.

    Args:
        network: for a control trained with your own module, a fresh one of that design.
        strict: also refuse a problem whose start, drift, noise or rewards differ.
    """
    check_problem(problem)
    saved = load_tensors(path, "saved control", CONTROL_FORMAT)
    try:
        require_same_shape(saved["shape"], problem, on_grid=not problem.stops_early)
        then, now = saved["fingerprint"], problem.fingerprint().cpu()
        if strict and not (then.shape == now.shape and torch.allclose(then, now, 1e-5, 1e-7)):
            raise InputError(
                f"The control in {path} does not fit this problem: it was built for another start, "
                "drift, noise or reward. Pass strict=False to use it all the same."
            )
        control: Control = unpack(problem, saved["control"], network)
    except (KeyError, TypeError, RuntimeError) as error:
        raise StorageError(
            f"{path} is incomplete, or does not match the network given ({summarize(error)}). "
            "Restore it from a copy, or train again."
        ) from error
    return control
