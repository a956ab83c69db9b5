"""The main job: a row for each ε and method, saved as soon as it is finished."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

import rarecontrol as rc
from rarecontrol.analysis.optimum import Optimum, find_optimum
from rarecontrol.app import board, figures, summary, table
from rarecontrol.app.diagnostics import diagnose, estimate_fields
from rarecontrol.app.explanations import Explanations
from rarecontrol.app.folder import Row, RunFolder, row_name, strict
from rarecontrol.app.own_parts import chosen_network, chosen_parts
from rarecontrol.app.plan import Plan
from rarecontrol.app.rate_search import at_rate, best_rate
from rarecontrol.controls.base import Control, shape_of
from rarecontrol.controls.custom import as_control
from rarecontrol.controls.neural import Neural
from rarecontrol.errors import InputError, InstantonError, RareControlError, StorageError, summarize
from rarecontrol.instanton.search import search_is_cheap
from rarecontrol.problems.base import Problem
from rarecontrol.sampling.result import Result, TimeStepError
from rarecontrol.support import clock, ranks
from rarecontrol.training.updates.checkpoint import seconds_trained

# Effective paths for the time step's error.
_STEP_PATHS = 1000


class Comparison:
    def __init__(self, plan: Plan, folder: RunFolder) -> None:
        self.plan, self.config, self.folder = plan, plan.config, folder
        self.results = folder.results
        self.failed_trainings: dict[str, RareControlError] = {}
        self.optima: dict[float, Optimum | None] = {}
        self.obstacles: set[str] = set()
        self.explanations = Explanations(plan, folder)

    def run(self) -> None:
        results = self.results
        if results["status"] == "finished" and not self.explanations.are_owed():
            self._say(f"{self.folder.path} already holds this run's results; nothing is redone.")
        else:
            self._say(f"{self.config['problem']['name']}: writing to {self.folder.path}")
            results |= {"status": "unfinished", "failures": [], "left_out": []}
            self._add_asymptotics()
            for eps in self.config["eps"]:
                for method in results["settings"]["methods"]:
                    self._add_row(eps, method)
                self._add_time_step(eps)
                self.explanations.add(eps, self._say)
            results["orders"] = strict(
                summary.fit_orders(results["rows"], self.config["sva"]["order"])
            )
            if self.folder.writes and self.config["figures"]:
                drawn = figures.draw_all(self.plan, self.folder)
                board.log_figures(self.folder.logs, drawn + self.explanations.figures)
            results["status"] = "failed" if results["failures"] else "finished"
            self.folder.save()
        if self.folder.writes:
            table.show(results, self.plan.problem)
            print(f"\nResults, controls, figures and TensorBoard logs are in {self.folder.path}")
        ranks.gather(None)  # no rank may fail, and end the others, before rank 0 has written
        if results["failures"]:
            first, total = results["failures"][0], len(results["failures"])
            more = f" {total - 1} more rows failed; see results.json." if total > 1 else ""
            raise RareControlError(
                f"{first['method']} at eps = {first['eps']:g} failed. {first['error']}{more}"
            )

    def _say(self, text: str) -> None:
        if self.folder.writes:
            print(text, file=sys.stderr, flush=True)

    def _add_asymptotics(self) -> None:
        """Also times the instanton search, which the rows that need it are all charged for."""
        problem, started = self.plan.problem, clock.now()
        expands = {"g1", "g2", "g2_twisted", "mixture"} & set(self.results["settings"]["methods"])
        if search_is_cheap(problem) or ((problem.is_probability or problem.is_rate) and expands):
            with suppress(InstantonError):
                found = rc.asymptotics(problem)
                self.results["asymptotics"] = {
                    "Z0": found.Z0,
                    "slope": found.slope,
                    "prefactor": found.prefactor,
                    "log_values": [
                        rc.asymptotics(self.plan.at(e)).log_value for e in self.config["eps"]
                    ],
                }
        self.results.setdefault("instanton_seconds", clock.now() - started)

    def _add_row(self, eps: float, method: str) -> None:
        rows = self.results["rows"]
        if any(row["eps"] == eps and row["method"] == method for row in rows):
            return
        self._say(f"  eps = {eps:g}, {method}")
        try:
            rows.append(strict(self._measure(self.plan.at(eps), method)))
        except StorageError:
            raise
        except RareControlError as error:
            if method in self.plan.optional:
                self._say(f"    left out: {error}")
            entry = {"eps": eps, "method": method, "error": str(error)}
            self.results["left_out" if method in self.plan.optional else "failures"].append(entry)
        summary.add_costs(rows)
        self.folder.save()

    def _add_time_step(self, eps: float) -> None:
        """The step's error at this ε, from a row that has it, or else under the best control."""
        entries = self.results.setdefault("time_steps", [])
        rows = [row for row in self.results["rows"] if row["eps"] == eps]
        if not rows or any(entry["eps"] == eps for entry in entries):
            return
        problem = self.plan.at(eps)
        trusted = [row for row in rows if row["reliable"]]
        measured = [row for row in trusted if (row["time_step"] or {}).get("stderr") is not None]
        built = [row for row in trusted if row["method"] in (*self.config["controls"], "neural")]
        if measured:
            row = min(measured, key=lambda row: row["time_step"]["stderr"])
            found = row["time_step"]
        elif built:
            row = min(built, key=lambda row: row["rel_error"])
            control = self._control(problem, row["method"])[0]
            paths = min(row["paths"], int(_STEP_PATHS * (1 + row["rel_error"] ** 2)))
            result = rc.estimate(problem, control, paths, self.config["seed"], time_step_error=True)
            found = estimate_fields(result)["time_step"]
        else:
            row, found = {}, asdict(TimeStepError.unknown("no row gave a trusted control"))
        grid = {"dt": row.get("dt", problem.dt), "scheme": row.get("scheme", problem.scheme)}
        entries.append(strict({"eps": eps, **grid, "continuous": problem.continuous, **found}))
        self.folder.save()

    def _control(self, problem: Problem, method: str) -> tuple[Control, float]:
        """With its training time."""
        return self._trained(problem) if method == "neural" else (self._built(problem, method), 0.0)

    def _measure(self, problem: Problem, method: str) -> Row:
        config, name = self.config, row_name(method, problem.eps)
        started, training = clock.now(), 0.0
        if method == "solve":
            result = rc.solve(problem, seed=config["seed"], **config["solve"])
            if not result.paths:
                raise RareControlError(result.reasons[-1])
            control = result.control or as_control(problem, None)
            setup = clock.now() - started - result.seconds
        elif method == "splitting" and method not in config["controls"]:
            result, control = self._split(problem)
            setup = clock.now() - started - result.seconds
        else:
            control, training = self._control(problem, method)
            setup = training or clock.now() - started
            result = rc.estimate(
                problem,
                control,
                config["paths"],
                config["seed"],
                time_step_error=bool(config["time_step_error"]),
                compile=config["compile"],
                noise=config["noise"],
            )
        if result.obstacle and result.obstacle not in self.obstacles:
            self.obstacles.add(result.obstacle)
            self._say(f"    {result.about_the_speed}")
        self.explanations.offer(
            method, result if result.method else replace(result, control=control)
        )
        plain_splitting = result.method in ("splitting", "subset") and control.kind == "plain"
        if config["controls"].get(method, "needs a search") is not None and not plain_splitting:
            setup += self.results["instanton_seconds"]
        row = {"problem": config["problem"]["name"], "eps": problem.eps, "method": method}
        row |= estimate_fields(result) | {"setup_seconds": setup, "training_seconds": training}
        printed = dict(zip(config["eps"], config["published"].get(method, []), strict=False))
        row["published_rel_error"] = printed.get(problem.eps)
        row["control_error"] = None
        if method == "neural":
            row["notes"] += _whose(control)
        if self.folder.writes:
            weighted = result.method not in ("splitting", "wells", "subset", "ensemble")
            if (
                weighted
                and not control.whole_normals
                and (optimum := self._optimum(control.problem)) is not None
            ):
                row["control_error"] = optimum.control_error(control)
            if method != "neural" and control.kind not in (None, "plain"):
                control.save(self.folder.path / "controls" / f"{name}.pt")
            arrays = diagnose(control, config, row, weighted)
            self.folder.save_arrays(name, arrays)
            board.log_row(self.folder.logs, name, config, strict(row), arrays)
        return row

    def _optimum(self, problem: Problem) -> Optimum | None:
        """Of the run's own chain. `solve` may have picked another."""
        own, seconds = self.plan.at(problem.eps), self.config["exact"]["seconds"]
        if seconds <= 0 or shape_of(problem) != shape_of(own):
            return None
        if own.eps not in self.optima:
            self.optima[own.eps] = find_optimum(own, seconds)
        return self.optima[own.eps]

    def _split(self, problem: Problem) -> tuple[Result, Control]:
        """A free energy is resampled on the mixture's potential."""
        config, score = self.config, None if problem.splits else rc.mixture(problem)
        result = rc.split(
            problem, score, config["paths"], config["seed"], compile=config["compile"]
        )
        return result, as_control(problem, score)

    def _built(self, problem: Problem, method: str) -> Control:
        recipe: Any = self.config["controls"][method]
        try:
            return as_control(
                problem, None if recipe is None else instantiate(recipe, _partial_=True)(problem)
            )
        except InstantiationException as error:
            raise InputError(f"controls.{method} cannot be built ({summarize(error)}).") from error

    def _trained(self, problem: Problem) -> tuple[Control, float]:
        """The network for this ε and its training time, from the folder if it is there."""
        levels = self.config["eps"]
        shareable = Neural.ties_to_grid(problem) and not self.plan.rebuilt
        shared = self.config["train"]["shared"] and shareable or len(levels) == 1
        name = "neural" if shared else row_name("neural", problem.eps)
        path, times = self.folder.path / "controls" / f"{name}.pt", self.results["training_seconds"]
        checkpoint = self.folder.path / "checkpoints" / f"{name}.pt"
        if name in self.failed_trainings:
            raise self.failed_trainings[name]
        if ranks.agree(name in times and path.exists()):
            network = chosen_network(self.config, problem.sde.dimension)
            return rc.load(path, problem, network=network), times[name]

        def train(config: dict[str, Any], **files: Any) -> Control:
            options = {key: value for key, value in config["train"].items() if key != "shared"}
            return rc.train(
                problem,
                seed=config["seed"],
                eps=levels if shared else None,
                falls_back=False,
                compile=config["compile"],
                **files | options | chosen_parts(config, problem.sde.dimension),
            )

        try:
            config = self._at_best_rate(name, train)
            started, earlier = clock.now(), seconds_trained(checkpoint)
            logs = self.folder.logs / f"training_{name}"
            control = train(config, checkpoint=checkpoint, log_dir=logs)
        except RareControlError as error:
            self.failed_trainings[name] = error
            raise
        curve = control.learning_curve or {}
        times[name] = earlier + clock.now() - started - curve["measuring_seconds"]
        trained_at = {"eps": min(levels) if shared else problem.eps}
        trained_at |= {"learning_rate": config["train"]["learning_rate"]} if config["rates"] else {}
        self.results["learning_curves"][name] = strict(trained_at | curve)
        if self.folder.writes:
            control.save(path)
        self.folder.save()
        return control, times[name]

    def _at_best_rate(self, name: str, train: Callable[..., Control]) -> dict[str, Any]:
        """The config, with the learning rate that its search finds for the network of this name."""
        if not self.config["rates"]:
            return self.config
        tried = self.results.setdefault("rate_searches", {}).setdefault(name, {})
        return at_rate(self.config, best_rate(self.config, train, tried, self.folder.save))


def _whose(control: Control) -> list[str]:
    """A note on a user's network that does not decide the whole step."""
    if not isinstance(control, Neural) or control.field.custom is None:
        return []
    notes = []
    if control.twisted and not control.field.custom.twists:
        notes.append(
            "Your network gives the shift, and the default network the covariance. Give it a "
            "column for each drive's twist, or set train.twisted=false."
        )
    if control.base is not None:
        notes.append("Your network corrects a base control. With train.base=none it acts alone.")
    return notes
