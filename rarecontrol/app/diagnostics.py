"""What a row holds beside its estimate. A diagnostic that cannot be had leaves a note."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any, cast

import numpy as np
import torch

import rarecontrol as rc
from rarecontrol.analysis.adversary import adversary_is_cheap
from rarecontrol.analysis.exact.kernel import TooHardError
from rarecontrol.app.folder import Row
from rarecontrol.controls.base import Control, Potential
from rarecontrol.controls.variate import ControlVariate
from rarecontrol.instanton.search import instantons, search_is_cheap
from rarecontrol.problems.findings.periods import periods
from rarecontrol.problems.growth import GrowthRate
from rarecontrol.sampling.grid import bind
from rarecontrol.sampling.kernel import Kernel
from rarecontrol.sampling.loop import Stretch, simulate
from rarecontrol.sampling.noise import Noise
from rarecontrol.sampling.result import Result
from rarecontrol.sampling.step import Transition
from rarecontrol.solving.growth.result import GrowthResult
from rarecontrol.support import seeds

_PLOTTED_PATHS = 400
_PLOTTED_TIMES = 200
_LONGEST_WATCH = 20_000
# A grid's value that is less sure than this, in log A, is not shown as exact.
_LARGEST_DOUBT = 0.01
# Strict JSON has no infinity, and null means that a figure is missing.
STORED_INFINITY = 1e300
# The longest of the watched paths lasts about this many mean lengths.
_LONGEST_TO_MEAN = 8
# Instantons are drawn while their value is within this many ε of the best.
_PLOTTED_GAP = 10
# A stationary potential is drawn so many natural scales beyond its orbits.
_SECTION = 3.0


def estimate_fields(result: Result) -> Row:
    names = (
        "paths log_value log_stderr rel_error reliable reasons value Z R effective_paths "
        "pareto_shape mean_path_length cut_off seconds certainty_equivalent explanation dt "
        "scheme continuous checked rate eyring_kramers sign ran_in obstacle dropped"
    )
    if isinstance(result, GrowthResult):
        names += " average average_stderr population population_bias"
    return {name: getattr(result, name) for name in names.split()} | {
        "notes": list(result.notes),
        "value_interval": result.interval(),
        "Z_interval": result.Z_interval(),
        "R_interval": result.R_interval(),
        "time_step": None if result.time_step is None else asdict(result.time_step),
    }


@torch.no_grad()
def diagnose(
    control: Control, config: dict[str, Any], row: Row, weighted: bool
) -> dict[str, np.ndarray]:
    """Add figures to `row`, and return the arrays that the plots are drawn from.

    Only a row of `weighted` paths has its control's variance and paths. Splitting's has not.
    """
    control = bind(control.problem, control) if control.problem.is_rate else control
    problem, seed = control.problem, seeds.derive(config["seed"], "diagnostics")
    arrays: dict[str, Any] = {}
    row["reports_Z"] = problem.reports_Z
    if config["exact"]["seconds"] > 0:
        with _optional("exact value", row):
            value = rc.exact(problem, seconds=config["exact"]["seconds"])
            if value.doubt <= _LARGEST_DOUBT:
                row |= {"exact_log_value": value.log_value, "exact_log_error": value.log_error}
    if not weighted:
        return {}
    # Diagnostics watch every step, which paths of unbounded length make too slow.
    steps = row["mean_path_length"] / problem.dt
    longest = min(problem.steps, _LONGEST_TO_MEAN * steps)
    watchable = longest <= problem.with_step_limit(_LONGEST_WATCH).steps
    paths = config["sva"]["paths"] if watchable else 0
    if paths and isinstance(control, Potential | ControlVariate):
        with _optional("SVA residual", row):
            found = rc.sva(
                problem, control, config["sva"]["order"], paths, seed, compile=config["compile"]
            )
            row |= {
                "sva_rms": found.rms,
                "sva_log_mgf": found.log_mgf,
                "start_value": found.start_value,
            }
            names = ("q", "q_final", "times", "q_t_mean", "q_t_rms", "log_weights")
            arrays |= {name: getattr(found, name) for name in names}
        if isinstance(control, Potential) and problem.horizon is not None:
            with _optional("supersolution check", row):
                check = rc.supersolution(problem, control, min(paths, 256), seed)
                row |= {"delta": check.delta, "log_rho_bound": check.log_rho_bound}
    if "exact_log_value" in row:
        with _optional("exact variance", row):
            truth = rc.exact(problem, control, seconds=config["exact"]["seconds"])
            row |= {
                "exact_log_rho": min(truth.log_rho, STORED_INFINITY),
                "exact_converged": truth.converged,
            }
            row["notes"] += truth.notes
    if config["adversary"] and adversary_is_cheap(control):
        with _optional("adversary", row):
            worst = rc.adversary(problem, control)
            row["adversary_log_rho"] = min(worst.log_rho, STORED_INFINITY)
            row["adversary_log_probability"] = max(worst.log_probability, -STORED_INFINITY)
            arrays["adversary"] = _view(worst.path, config["coordinates"])
    true_log_rho = row.get("exact_log_rho", row.get("adversary_log_rho"))
    if true_log_rho is not None and row["R"] < np.inf:
        row["hidden_variance"] = bool(true_log_rho > row["R"] / problem.eps + 1)
    if config["figures"]:
        arrays |= _sample_paths(control, seed, steps, config["coordinates"])
        if problem.is_rate and isinstance(control, Potential):
            arrays["potential"] = _section(control, (config["coordinates"] or [0])[0])
    return {name: tensor.cpu().numpy() for name, tensor in arrays.items()}


def _section(control: Potential, axis: int) -> torch.Tensor:
    """Rows of a coordinate, and of g as it moves through a growth rate's homes."""
    problem = cast(GrowthRate, control.problem)
    homes, period = problem.homes, float(periods(problem)[axis])
    ends = homes[:, axis].min(), homes[:, axis].max()
    middle, reach = sum(ends) / 2, (ends[1] - ends[0]) / 2 + _SECTION * problem.scales[axis]
    x = homes[0].repeat(_PLOTTED_TIMES, 1)
    x[:, axis] = middle + (period / 2 if 0 < period < np.inf else reach) * torch.linspace(
        -1, 1, len(x)
    ).to(x)
    return torch.stack([x[:, axis], control(0, x) - control(0, homes[0])])


def _view(states: torch.Tensor, coordinates: list[int]) -> torch.Tensor:
    """What plots show of a state. By default itself, or beyond two dimensions its mean."""
    if coordinates:
        return torch.stack([states[..., j] for j in coordinates[:2]], -1)
    return states if states.shape[-1] <= 2 else states.mean(-1, keepdim=True)


def _sample_paths(
    control: Control, seed: int, mean_steps: float, coordinates: list[int]
) -> dict[str, torch.Tensor]:
    limit = min(control.problem.steps, int(3 * mean_steps) + 1, _LONGEST_WATCH)
    problem = control.problem.with_step_limit(limit)
    stride = max(1, problem.steps // _PLOTTED_TIMES)
    frames: list[torch.Tensor] = []
    view = partial(_view, coordinates=coordinates)

    def read(move: Transition) -> tuple[torch.Tensor, ...]:
        x = view(problem.position(move.step.k + 1, move.after[0]))
        return view(move.before[0]), torch.where(problem.alive(move.after)[:, None], x, torch.nan)

    def keep(stretch: Stretch) -> None:
        befores, afters = stretch.readings
        if not frames:
            frames.append(befores[0])
        for x in afters[(-1 - stretch.first) % stride :: stride]:
            frames.append(torch.full_like(frames[0], torch.nan).index_copy(0, stretch.paths, x))

    bound = control.on(problem)
    simulate(bound, _PLOTTED_PATHS, Noise(problem, seed), Kernel(bound, read=read), keep)
    times = problem.times(stride * problem.indices(len(frames))[:, 0]).cpu()
    arrays = {"paths": torch.stack(frames).float(), "path_times": times}
    if search_is_cheap(problem):
        with _optional("instanton", {"notes": []}):
            arrays["instantons"] = view(
                torch.stack(
                    [
                        problem.positions(path.states)
                        for path in instantons(problem)[:4]
                        if path.value > instantons(problem)[0].value - _PLOTTED_GAP * problem.eps
                    ]
                )
            )
    return arrays


@contextmanager
def _optional(name: str, row: Row) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rc.RareControlWarning)
            yield
    except TooHardError:
        pass  # exact figures are shown only where they are cheap and sure
    except rc.RareControlError as error:
        row["notes"].append(f"No {name}: {error}")
