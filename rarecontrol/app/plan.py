"""A run's settings, checked in full before any work starts."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from rarecontrol.app.defaults import BUDGET_KEYS, TRAIN_KEYS
from rarecontrol.app.own_parts import PART_KEYS, chosen_loss
from rarecontrol.app.own_problem import build_from_file, read_problem_file
from rarecontrol.app.released import as_released
from rarecontrol.app.sweep import OBJECTIVES
from rarecontrol.errors import InputError, summarize
from rarecontrol.explaining.curves.tracing import checked_axis
from rarecontrol.explaining.inverse.inversion import check_target
from rarecontrol.explaining.inverse.quantile import checked_probability
from rarecontrol.instanton.search import has_instantons
from rarecontrol.problems.arguments import check_ending
from rarecontrol.problems.base import Problem
from rarecontrol.problems.named import named_problem
from rarecontrol.sampling.grid import with_grid
from rarecontrol.sampling.noise import PRECISIONS
from rarecontrol.support import checks, limits
from rarecontrol.training.initial_control import checked_base
from rarecontrol.training.settings import Settings

# Where and how fast a run goes. Changing these does not make it another run.
_PLACEMENT = ("out", "device", "processes", "threads", "compile", "figures", "problem_file")
# Who hears of it.
_AUDIENCE = ("logger", "run_name", "objective")
# Stored only where they are set, so that the folders of earlier releases match.
LATER_KEYS = (*PART_KEYS, "batch", "trust_region", "work", "rates")
# These add to a run, and may be asked of one that has finished.
_ADDITIONS = ("ensemble", "sensitivity", "curves", "quantiles", "invert")
_EXIT_METHODS, _RATE_METHODS = ("g1", "g2", "mixture", "splitting"), ("g1", "g2", "mixture")


def method_names(controls: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([*controls, "neural", "splitting", "solve"]))


def resolve_problem(config: dict[str, Any], folders: list[str]) -> dict[str, Any]:
    """The config with its problem file read in, so that it stands alone."""
    problem = dict(config["problem"])
    if config["problem_file"] is not None:
        problem = read_problem_file(str(config["problem_file"])) | problem
    elif "file" in problem:
        homes = [Path.cwd(), *(Path(f) / sub for f in folders for sub in ("problem", "."))]
        found = [home / problem["file"] for home in homes if (home / problem["file"]).is_file()]
        problem["file"] = str(found[0].resolve()) if found else problem["file"]
    if "name" not in problem and "file" not in problem:
        raise InputError("No problem is chosen. Give problem=NAME or problem=path/to/file.yaml.")
    problem["name"] = str(problem.get("name") or Path(problem["file"]).stem)
    return config | {"problem": problem}


@dataclass(frozen=True)
class Plan:
    """`config` has every default filled in, and its numbers in their proper types.

    `rebuilt` holds the problem at each ε where a user's file builds other functions.
    `optional` methods were not asked for by name, and are left out where they do not apply.
    """

    config: dict[str, Any]
    problem: Problem
    rebuilt: dict[float, Problem]
    optional: tuple[str, ...] = ()

    @classmethod
    def of(cls, config: dict[str, Any], device: torch.device) -> "Plan":
        problem = _built(config["problem"])
        eps = [checks.positive("eps", e) for e in _listed("eps", config["eps"], [problem.eps])]
        extras = _RATE_METHODS if problem.is_rate else _EXIT_METHODS * problem.is_probability
        extras = extras if config["methods"] is None else ()
        between = ("g1", "g2") if has_instantons(problem) else extras
        usual = ["naive", *between, "neural"]
        known = method_names(config["controls"])
        methods = [
            checks.choice("method", m, known) for m in _listed("methods", config["methods"], usual)
        ]
        filled = config | {
            "eps": list(dict.fromkeys(eps)),
            "methods": list(dict.fromkeys(methods)),
            "paths": limits.paths("paths", config["paths"]),
            "seed": checks.count("seed", config["seed"], least=0),
            "noise": checks.choice("noise precision", config["noise"], PRECISIONS),
            "sva": {
                "paths": limits.paths("sva.paths", config["sva"]["paths"], least=0),
                "order": checks.number("sva.order", config["sva"]["order"]),
            },
            "exact": {"seconds": checks.number("exact.seconds", config["exact"]["seconds"])},
            "solve": {
                "rtol": limits.rtol("solve.rtol", config["solve"]["rtol"]),
                "seconds": checks.positive("solve.seconds", config["solve"]["seconds"]),
            },
        }
        filled |= _explanations(config, problem)
        for key in ("adversary", "time_step_error", "figures", "compile"):
            if config[key] not in (True, False, None):
                raise InputError(f"{key} must be true or false; received {config[key]!r}.")
        _check_training(config, eps)
        filled["rates"] = _rates(config)
        rebuilt = {}
        for level in set(eps) - {problem.eps} if "file" in config["problem"] else ():
            other = _built(config["problem"], level)
            if other.eps == level and other.identity(None) != problem.identity(None):
                rebuilt[level] = other.to(device)
        # Without a dt, the smallest ε picks one grid for all rows, so that they compare.
        problem = problem.to(device)
        grid = with_grid(rebuilt.get(min(eps), problem.with_eps(min(eps))))
        grid.with_step_limit(1).indices()  # refuses a horizon that cannot fit in memory

        def gridded(own: Problem) -> Problem:
            if own.has_grid or own.horizon != grid.horizon:
                return with_grid(own)
            return own.on_grid(grid.dt, grid.scheme)

        others = {level: gridded(own) for level, own in rebuilt.items()}
        return cls(filled, gridded(problem), others, () if has_instantons(problem) else extras)

    def at(self, eps: float) -> Problem:
        return self.rebuilt.get(eps) or self.problem.with_eps(eps)

    def varied(self, changes: dict[str, float]) -> Problem:
        """With other values for `eps` and for some of the problem's keys."""
        keys = {key: value for key, value in changes.items() if key != "eps"}
        usual, problem = (_built(self.config["problem"] | k, changes["eps"]) for k in ({}, keys))
        # A key such as a temperature may set the noise, which the run's ε then scales.
        return problem.with_eps(changes["eps"] * problem.eps / usual.eps).to(self.problem.device)

    def identity(self, released: bool = False) -> dict[str, Any]:
        """What must be equal for a folder's results to belong to this plan. An earlier release
        stored it as `released`."""
        problems = [self.problem, *(self.rebuilt[eps] for eps in sorted(self.rebuilt))]
        problems = list(map(as_released, problems)) if released else problems
        values = ",".join(f"{v:.6g}" for own in problems for v in own.fingerprint().tolist())
        problem = {key: value for key, value in self.config["problem"].items() if key != "file"}
        left_out = _PLACEMENT + _AUDIENCE + _ADDITIONS
        kept = _if_set({key: value for key, value in self.config.items() if key not in left_out})
        kept["train"] = _if_set(kept["train"])
        kept |= {"problem": problem, "functions": hashlib.sha256(values.encode()).hexdigest()[:16]}
        # A named problem's code may be rewritten in a later release, and its folders must resume.
        if "file" in self.config["problem"]:
            kept["functions_traced"] = [own.digest(rounded=True) for own in problems]
        return kept


def _if_set(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value or key not in LATER_KEYS}


def _check_training(config: dict[str, Any], eps: list[float]) -> None:
    training = config["train"]
    for key in training:
        checks.choice("train setting", key, [*TRAIN_KEYS, "shared"])
    checked_base(training["base"])
    numbers = {key: training[key] for key in training.keys() & Settings.__dataclass_fields__}
    Settings(seed=config["seed"], eps=eps, **numbers)
    chosen_loss(config)
    checks.choice("objective", config["objective"], OBJECTIVES)


def _rates(config: dict[str, Any]) -> list[float] | None:
    if config["rates"] is None:
        return None
    if not any(config["train"][key] for key in BUDGET_KEYS):
        raise InputError(
            "rates are tried on a share of the budget. Give train.work or train.steps."
        )
    if config["optimizer"] and "lr" not in config["optimizer"]:
        raise InputError("rates set the optimiser's lr, and yours has no such key. Give it one.")
    return [checks.positive("rates", rate) for rate in _listed("rates", config["rates"], [])]


def _built(keys: dict[str, Any], eps: float | None = None) -> Problem:
    """A user's own function is given `eps` if it takes one."""
    settings = dict(keys)
    name, file = settings.pop("name"), settings.pop("file", None)
    if file is None:
        return named_problem(name, **settings)
    return build_from_file(file, str(settings.pop("function", "build")), settings, eps)


def _explanations(config: dict[str, Any], problem: Problem) -> dict[str, Any]:
    def listed(key: str) -> list[Any]:
        return _listed(key, None if config[key] == [] else config[key], [])

    keys = [key for key in config["problem"] if key not in ("name", "file", "function", "scheme")]

    def check_key(key: Any, purpose: str) -> None:
        try:
            checks.choice("key of the problem", key, dict.fromkeys([*keys, "eps"]))
        except InputError as error:
            raise InputError(f"{error} Or give it a value, as in problem.{key}=1.") from None
        if key != "eps":
            checks.number(f"problem.{key}, {purpose},", config["problem"][key])

    for key in listed("sensitivity"):
        check_key(key, "for its slope")
    invert = dict(config["invert"])
    if invert["key"] is not None or invert["target"] is not None:
        check_key(invert["key"], "as the start of invert")
        invert["target"] = checks.number("invert.target", invert["target"])
        check_target(problem, invert["target"])
    for against in listed("curves"):
        checked_axis(problem, against)
    count = config["ensemble"]
    for key in (key for key in ("ensemble", "sensitivity") if config[key]):
        check_ending(problem, f"The key {key}")
    return {
        "quantiles": list(
            dict.fromkeys(checked_probability(problem, p) for p in listed("quantiles"))
        ),
        "invert": invert,
        "ensemble": None if count is None else limits.paths("ensemble", count, least=0),
        "coordinates": [checks.index(j, problem.sde.dimension) for j in listed("coordinates")],
        **{key: list(dict.fromkeys(listed(key))) for key in ("sensitivity", "curves")},
    }


def usable_device(name: str, local_rank: int) -> torch.device:
    try:
        device = torch.device(name)
        if device.type != "cpu" and device.index is None:
            device = torch.device(device.type, local_rank)
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"device={name} cannot hold float64 tensors here ({summarize(error)}). Use device=cpu."
        ) from error
    return device


def _listed(name: str, value: Any, default: list[Any]) -> list[Any]:
    if value is None:
        return default
    if value == []:
        raise InputError(f"{name} is an empty list. Give at least one.")
    return value if isinstance(value, list) else [value]
