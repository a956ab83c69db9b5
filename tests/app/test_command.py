import csv
import json
import math
import re
import shlex
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
from conftest import in_a_process
from scipy.stats import norm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rarecontrol as rc
from rarecontrol.app import cli
from rarecontrol.app.own_problem import build_from_file, read_problem_file
from rarecontrol.problems.named import problem_names
from rarecontrol.training.losses import LOSSES

ROOT = Path(__file__).parents[2]
TINY = ["problem.T=0.5", "problem.dt=0.05", "paths=2e3", "train.steps=20"]
BARE = ["sva.paths=0", "exact.seconds=0", "adversary=false", "figures=false"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, brief_learning):
    """Runs the command in this process, from an empty folder. Returns the exit code and text."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rarecontrol", *arguments])
        try:
            cli.main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        return code, printed.out + printed.err

    return run


def spawn(folder, *arguments):
    line = [sys.executable, "-m", "rarecontrol", *arguments]
    return subprocess.Popen(
        line, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def results(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(folder) / "results.json").read_text(), parse_constant=refuse)


def test_a_run_leaves_everything_and_is_never_overwritten(command):
    arguments = [*TINY, "eps=[1,5e-1]", "sva.paths=50", "out=my run (1)"]
    code, text = command(*arguments)
    assert code == 0 and all(word in text for word in ("naive", "g1", "g2", "neural", "rel_error"))
    out, saved = Path("my run (1)"), results("my run (1)")
    assert saved["format"] == 1 and len(saved["rows"]) == 8
    trusted = [row for row in saved["rows"] if row["reliable"]]
    assert {row["method"] for row in trusted} >= {"g1", "g2", "neural"}
    for row in trusted:
        assert abs(row["log_value"] - row["exact_log_value"]) < 4 * row["log_stderr"]
    problem = rc.named_problem("ou_quartic", T=0.5, dt=0.05, eps=0.5)
    again = rc.estimate(problem, rc.load(out / "controls/neural.pt", problem), 2000)
    assert again.log_value == pytest.approx(saved["rows"][-1]["log_value"])
    assert {"orders.png", "paths_eps1.png", "residual_eps0.5.png"} <= {
        f.name for f in (out / "figures").iterdir()
    }
    assert "dt: 0.05" in (out / "config.yaml").read_text()
    for name in ("neural", "g1", "g2"):
        events = EventAccumulator(str(out / "tensorboard/training_neural" / name)).Reload()
        assert {"training/rel_error", "training/sva_residual"} <= set(events.Tags()["scalars"])
        errors = [math.log10(event.value) for event in events.Scalars("training/rel_error")]
        curve = [event.value for event in events.Scalars("against_baselines/log10_rel_error")]
        assert curve == pytest.approx(errors, abs=1e-5)
    # TensorBoard opens on the first group in the alphabet.
    logs = {file.parent for file in out.rglob("events.*")}
    kinds = [EventAccumulator(str(folder)).Reload().Tags() for folder in logs]
    tags = [tag for own in kinds for kind in ("scalars", "images") for tag in own[kind]]
    assert min(tags, key=str.lower).startswith("against_baselines/")
    events = EventAccumulator(str(out / "tensorboard/g2_eps1")).Reload()
    assert events.Scalars("result/rel_error")[0].value == pytest.approx(
        saved["rows"][2]["rel_error"]
    )
    assert set(events.Tags()["histograms"]) == {"result/log_weights", "result/Q"}

    assert command(*arguments)[0] == 0
    code, text = command(*arguments, "seed=1")
    assert code != 0 and "never overwrites" in text
    assert results(out) == saved


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("eps=0", "eps must be positive"),
        ("eps=[]", "empty list"),
        ("problem.dt=0.3", "does not divide"),
        ("problem=doublewell", "Did you mean 'double_well'"),
        ("problem=nowhere.yaml", "no problem file"),
        ("methods=[g4]", "Unknown method"),
        ("loss=hbj", "Unknown loss"),
        ("paths=2.5", "whole number"),
        ("pths=10", "pths"),
        ("eps=[0.1", "--help"),
        ("device=cuda:99", "Use device=cpu"),
        ("train.width=1e7", "GiB"),
        ("problem.dt=1e-10", "GiB"),
    ],
)
def test_bad_input_gets_a_short_message_and_leaves_nothing(command, argument, message):
    code, text = command(argument)
    assert code != 0 and message in text
    assert len(text.splitlines()) == 1 and not list(Path().iterdir())


def test_a_row_that_fails_is_listed_and_the_others_are_kept(command):
    code, text = command(
        "problem=ou_exit_time",
        "problem.dt=0.05",
        "methods=[g2,naive]",
        "paths=500",
        "out=run",
        *BARE,
    )
    assert code != 0 and "fixed horizon" in text
    assert [row["method"] for row in results("run")["rows"]] == ["naive"]
    assert results("run")["failures"][0]["method"] == "g2"


def own_problem(folder, quantity, sibling=""):
    """Brownian motion with the drift `push(t)` of a module beside it. Returns the YAML's path."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "params.py").write_text(f"def push(t):\n    return {sibling or 0}\n")
    Path(folder, "model.py").write_text(
        "import rarecontrol as rc\nimport params\n\ndef build(eps):\n"
        "    sde = rc.SDE(lambda t, x: 0 * x + params.push(t), 1.0, [0.0], eps)\n"
        f"    return rc.{quantity}\n"
    )
    Path(folder, "p.yaml").write_text("file: model.py\neps: 1.0\n")
    return f"{folder}/p.yaml"


def test_each_problem_of_a_sweep_imports_its_own_modules(command):
    quantity = "FreeEnergy(sde, lambda x: x[..., 0], 1.0, 0.25)"
    files = ",".join(own_problem(name, quantity, push) for name, push in (("a", 1), ("b", 2)))
    assert command("-m", f"problem={files}", "methods=[g1]", "paths=200", "out=o", *BARE)[0] == 0
    assert [results(f"o/{job}")["rows"][0]["Z"] for job in (0, 1)] == pytest.approx([1.5, 2.5])


def test_eps_reaches_a_reward_that_is_built_from_it(command):
    file = own_problem("a", "FreeEnergy(sde, lambda x: eps * x[..., 0], 1.0, 0.25)")
    assert command(f"problem={file}", "eps=[1,0.01]", "methods=[g1]", "out=o", *BARE)[0] == 0
    assert [row["log_value"] for row in results("o")["rows"]] == pytest.approx([0.5, 0.005])


def test_a_folder_does_not_outlive_a_late_change_to_the_drift(command):
    quantity = "Committor(sde, lambda x: -1 - x[..., 0], lambda x: x[..., 0] - 1, 0.05)"
    arguments = ["problem=a/p.yaml", "methods=[naive]", "paths=500", "out=o", *BARE]
    own_problem("a", quantity, "0.1 * (t - 1).relu()")
    assert command(*arguments)[0] == 0
    assert "nothing is redone" in command(*arguments)[1]
    own_problem("a", quantity, "5.0 * (t - 1).relu()")
    code, text = command(*arguments)
    assert code != 0 and "other settings" in text


def test_splitting_has_a_row_with_its_own_cost(command):
    file = own_problem("a", "TailProbability(sde, lambda x: x[..., 0] - 3, 1.0, 0.1)")
    arguments = [f"problem={file}", "methods=[g2,splitting]", "paths=2e4", "sva.paths=20", "out=o"]
    assert command(*arguments, "adversary=false")[0] == 0
    row = results("o")["rows"][1]
    assert abs(row["log_value"] - row["exact_log_value"]) < 4 * row["log_stderr"]
    assert row["seconds_to_1_percent"] > 0 and "exact_log_rho" not in row


@pytest.mark.parametrize("problem", ["tail_2d", "ou_exit"])
def test_no_hit_is_null_and_not_zero(command, problem):
    assert (
        command(
            f"problem={problem}",
            "problem.dt=0.05",
            "eps=0.02",
            "methods=[naive]",
            "paths=100",
            "sva.paths=20",
            "out=run",
        )[0]
        == 0
    )
    row = results("run")["rows"][0]
    assert (row["log_value"], row["log_stderr"], row["reliable"]) == (None, None, False)


def test_without_a_dt_the_rows_are_the_sdes_and_the_grid_is_reported(command):
    arguments = "problem=ou_linear", "problem.dt=null", "methods=[g1]", "paths=1000", "out=run"
    code, text = command(*arguments, *BARE)
    row = results("run")["rows"][0]
    assert code == 0 and row["continuous"] and f"chain at dt = {row['dt']:g} was picked" in text
    limit = rc.exact(rc.named_problem("ou_linear", dt=None)).log_value
    assert row["log_value"] == pytest.approx(limit, abs=4 * row["log_stderr"] + 1e-3)


@pytest.mark.parametrize("scheme", ["euler", "strang"])
def test_the_steps_error_is_shown_once_for_each_eps(command, scheme):
    arguments = "eps=[0.1,0.05]", "methods=[g1,g2]", f"problem.scheme={scheme}", "out=run"
    code, text = command(*TINY, *arguments, *BARE)
    assert code == 0 and text.count(f"the {scheme} chain at dt = 0.05") == 2
    for entry in results("run")["time_steps"]:
        chain = rc.named_problem("ou_quartic", T=0.5, dt=0.05, eps=entry["eps"], scheme=scheme)
        error = rc.exact(chain).log_value - rc.exact(chain.with_dt(None)).log_value
        assert entry["error"] == pytest.approx(error, abs=4 * entry["stderr"] + 1e-3)


def test_a_run_folder_in_format_1_resumes(command):
    shutil.copytree(ROOT / "tests/data/format1/run", "run")
    finished = results("run")
    killed = finished | {"status": "unfinished", "rows": finished["rows"][:1]}
    Path("run/results.json").write_text(json.dumps(killed))
    Path("run/controls/neural.pt").unlink()
    training = "train.steps=70", "train.width=4", "train.depth=2", "methods=[g2,neural]"
    others = "sva.paths=20", "figures=false", "time_step_error=true", "out=run"
    code, text = command(*TINY[:3], *training, *others)
    assert code == 0, text
    g2, neural = results("run")["rows"]
    assert g2["log_value"] == finished["rows"][0]["log_value"]
    assert neural["rel_error"] == pytest.approx(finished["rows"][1]["rel_error"], rel=1e-3)


def test_a_run_folder_with_format_3_resumes(command):
    shutil.copytree(ROOT / "tests/data/format3/run", "run")
    finished = results("run")
    Path("run/results.json").write_text(json.dumps(finished | {"status": "unfinished", "rows": []}))
    Path("run/controls/neural.pt").unlink()
    training = "train.steps=40", "train.width=4", "train.depth=2", "methods=[neural]"
    code, text = command("problem=growth_wells", "paths=1e4", *training, *BARE, "out=run")
    assert code == 0, text
    (then,), (now,) = finished["rows"], results("run")["rows"]
    assert abs(now["log_value"] - then["log_value"]) < 6 * then["log_stderr"]
    assert (
        results("run")["learning_curves"]["neural"]["neural"]
        == finished["learning_curves"]["neural"]["neural"]
    )


@pytest.mark.parametrize("kind", ["module", "closure", "misread"])
def test_a_folder_of_a_float32_model_resumes_unless_its_release_ran_another_model(kind, command):
    stored = ROOT / "tests/data/format2/own"
    Path("run").mkdir()
    shutil.copy(stored / f"{kind}.json", "run/results.json")
    problem = f"problem={stored}/problem.yaml", f"problem.kind={kind}"
    code, text = command(*problem, "methods=[naive]", "paths=100", *BARE, "out=run")
    assert (code, "other settings (functions" in text) == (
        (1, True) if kind == "misread" else (0, False)
    )
    assert results("run") == json.loads((stored / f"{kind}.json").read_text())


def test_a_rerun_rebuilds_its_settings_and_names_what_else_is_damaged(command):
    run = *TINY[:3], "train.steps=1", "methods=[neural]", *BARE, "out=run"
    assert command(*run)[0] == 0
    config, control, finished = (
        Path("run/config.yaml"),
        Path("run/controls/neural.pt"),
        results("run"),
    )
    settings = config.read_text()
    config.write_text("")
    control.write_bytes(control.read_bytes()[:500])
    code, text = command(*run)
    assert code == 1 and "damaged: controls/neural.pt" in text
    assert config.read_text() == settings and results("run") == finished
    control.unlink()
    assert command(*run)[0] == 0


def test_the_first_command_says_nothing_of_fonts_and_why_it_is_slow(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLCONFIGDIR", str(tmp_path / "new"))
    monkeypatch.setenv("CXX", "no-such-compiler")
    text = spawn(tmp_path, *TINY[:3], "methods=[naive]", *BARE, "out=run").communicate()[0]
    assert "font" not in text.lower() and text.count("there is no C++ compiler") == 1
    assert results(tmp_path / "run")["rows"][0]["ran_in"] == "torch"


def test_an_exit_gets_the_instantons_and_splitting_but_an_older_folder_goes_on_without(command):
    run = "problem=ou_exit", "problem.T=1", "problem.dt=0.05", "eps=0.5", "train.steps=3"
    run = *run, "paths=500", *BARE
    assert command(*run, "out=new")[0] == 0
    methods = [row["method"] for row in results("new")["rows"]]
    assert methods == ["naive", "g1", "g2", "mixture", "splitting", "neural"]

    assert command(*run, "methods=[naive,neural]", "out=old")[0] == 0
    finished = results("old")
    killed = finished | {"status": "unfinished", "rows": finished["rows"][:1]}
    Path("old/results.json").write_text(json.dumps(killed))
    assert command(*run, "out=old")[0] == 0
    assert [row["method"] for row in results("old")["rows"]] == ["naive", "neural"]


def test_help_lists_problems_methods_and_losses(command):
    code, text = command("--help")
    assert code == 0 and all(name in text for name in [*problem_names(), *LOSSES, "g2_twisted"])


@pytest.mark.parametrize("name", problem_names())
def test_each_problem_has_a_config_with_its_own_defaults(name):
    import importlib
    import inspect

    from omegaconf import OmegaConf

    build = importlib.import_module(f"rarecontrol.problems.named.{name}").build
    defaults = {key: p.default for key, p in inspect.signature(build).parameters.items()}
    assert OmegaConf.load(cli.config_dir() / f"problem/{name}.yaml") == {"name": name, **defaults}
    assert rc.named_problem(name).eps == defaults["eps"]


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        (["experiment=table3", "size=full"], "paths: 1000000"),
        (["experiment=sva_figure1", "size=quick"], "name: ou_quartic"),
        (["experiment=fields"], "loss: cross_entropy"),
        (["machine=slurm_gpu"], "device: cuda"),
    ],
)
def test_shipped_configs_compose(command, choice, expected):
    code, text = command(*choice, "--cfg", "job")
    assert code == 0 and expected in text


def test_a_users_problem_runs_from_a_folder_with_spaces(command):
    shutil.copytree(ROOT / "examples/own_sde", "my model")
    code, text = command(
        "problem=my model/problem.yaml", "problem.dt=0.1", "methods=[solve]", "out=run", *BARE
    )
    assert code == 0, text
    row = results("run")["rows"][0]
    assert row["problem"] == "driven_pendulum" and row["reliable"] and row["log_stderr"] <= 0.01
    Path("my model/model.py").write_text("def build(**settings):\n    return 1 / 0\n")
    code, text = command("problem=my model/problem.yaml")
    assert code != 0 and "model.py, line 2" in text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_problem_file_is_read_however_it_was_saved(encoding, tmp_path):
    text = "file: model.py\r\neps:\t1e-2 # ε\r\nx0:\r\n\t- 1\r\n\t- 2\r\n"
    (tmp_path / "p.yaml").write_bytes(text.encode(encoding))
    expected = {"name": "p", "file": str(tmp_path / "model.py"), "eps": 0.01, "x0": [1, 2]}
    assert read_problem_file(str(tmp_path / "p.yaml")) == expected


def test_a_problem_file_may_be_in_cp1252(tmp_path):
    (tmp_path / "p.yaml").write_bytes("file: model.py # modèle\nname: é\n".encode("cp1252"))
    assert read_problem_file(str(tmp_path / "p.yaml"))["name"] == "é"


def test_a_number_in_quotes_is_read_or_else_named():
    model, settings = str(ROOT / "examples/own_sde/model.py"), {"eps": 1, "T": 1, "x0": [0, 0]}
    quoted, plain = (
        build_from_file(model, "build", settings | {"friction": value}) for value in ("0.5", 0.5)
    )
    assert quoted.digest() == plain.digest()
    with pytest.raises(ValueError, match="text for friction: '0,5'"):
        build_from_file(model, "build", settings | {"friction": "0,5"})


def test_a_negative_payoff_from_a_random_start_has_every_row(command):
    Path("model.py").write_text(
        "import torch, rarecontrol as rc\ndef build(dt):\n"
        "    sde = rc.SDE(lambda t, x: 0 * x, 0.6, torch.distributions.Normal(0.0, 0.8))\n"
        "    return rc.Expectation(sde, lambda x: -1.0 * (x[..., 0] > 2), 1, dt)\n"
    )
    Path("p.yaml").write_text("file: model.py\ndt: 0.25\n")
    methods = "methods=[naive,g1,g2,mixture,neural,splitting]"
    code, text = command("problem=p.yaml", methods, "paths=4000", "train.steps=5", "out=run")
    assert code == 0 and len(rows := results("run")["rows"]) == 6, text
    assert all(abs(row["value"] / -0.02275 - 1) < 4 * row["log_stderr"] for row in rows)


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_sweep_gives_a_report_that_lists_failures_and_keeps_names_as_text(command, launcher):
    Path("model.py").write_text(
        "import rarecontrol as rc\ndef build(dt):\n"
        "    return rc.named_problem('ou_quartic', T=0.5, dt=dt)\n"
    )
    Path("p.yaml").write_text("name: '=<script>$x'\nfile: model.py\ndt: 0.05\n")
    sweep = [
        "-m",
        f"hydra/launcher={launcher}",
        "problem=p.yaml",
        "methods=[g2]",
        "paths=1000",
        "out=sweep",
        *BARE,
    ]
    code, text = command(*sweep, "seed=0,1,-1")
    assert code != 0 and "seed must be a whole number" in text and "Traceback" not in text
    assert command("report", "sweep")[0] == 0
    page = Path("sweep/report/report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page and "seed must be" in page
    (summary,) = csv.DictReader(Path("sweep/report/summary.csv").read_text().splitlines())
    assert (summary["problem"], summary["seeds"]) == ("'=<script>$x", "2")
    errors = [results(f"sweep/{job}")["rows"][0]["rel_error"] for job in (0, 1)]
    assert float(summary["rel_error_max"]) == max(errors)


def test_a_reference_belongs_to_the_problem_as_it_was_configured(command):
    run = *TINY[1:3], "methods=[g2]", "sva.paths=0", "adversary=false", "figures=false"
    assert command(*run, "problem.T=0.5", "out=o/a")[0] == 0
    assert command(*run, "problem.T=0.5", "exact.seconds=0", "seed=1", "out=o/b")[0] == 0
    assert command(*run, "problem.T=0.25", "exact.seconds=0", "out=o/c")[0] == 0
    assert command("report", "o")[0] == 0
    own, same, other = csv.DictReader(Path("o/report/runs.csv").read_text().splitlines())
    truth = rc.exact(rc.named_problem("ou_quartic", T=0.5, dt=0.05))
    for row in (own, same):
        assert float(row["reference_log_value"]) == pytest.approx(truth.log_value)
        assert abs(float(row["miss"])) < 4
    assert other["reference_log_value"] == other["miss"] == ""
    page = Path("o/report/report.html").read_text()
    assert "<th>reference</th>" in page and f"Z = {truth.Z:.6f}"[:-1] in page


def run_the_command(arguments):
    sys.argv = ["rarecontrol", *arguments]
    cli.main()


def test_a_killed_comparison_resumes_without_redoing_rows(command):
    arguments = [*TINY[:3], "train.steps=300", "methods=[g1,neural]", "out=run", *BARE]
    process = in_a_process(run_the_command, arguments)
    while not Path("run/checkpoints/neural.pt").exists() and process.is_alive():
        time.sleep(0.02)
    process.kill()
    process.join()
    before = results("run")
    assert before["status"] == "unfinished" and len(before["rows"]) == 1
    assert command(*arguments)[0] == 0
    assert results("run")["rows"][0] == before["rows"][0] and len(results("run")["rows"]) == 2


def test_two_ranks_in_a_sweep_give_the_estimate_of_one_process(command, tmp_path):
    arguments = [
        *TINY[:2],
        "paths=30000",
        "train.steps=70",
        "train.base=g1",
        "methods=[g2,neural]",
        *BARE,
    ]
    process = spawn(tmp_path, "-m", *arguments, "processes=2", "seed=3", "out=shared")
    text = process.communicate()[0]
    assert process.returncode == 0 and text.count("writing to") == 1, text
    assert "leaked" not in text
    g2, neural = results("shared/0")["rows"]
    problem = rc.named_problem("ou_quartic", T=0.5, dt=0.05)
    trained = rc.load("shared/0/controls/neural.pt", problem)
    # Equality for the network also shows that both ranks ended with the same weights.
    for row, control in ((g2, rc.g2(problem)), (neural, trained)):
        alone = rc.estimate(problem, control, 30_000, seed=3)
        assert (row["log_value"], row["rel_error"]) == pytest.approx(
            (alone.log_value, alone.rel_error), rel=1e-11
        )
    assert neural["rel_error"] < 0.7 * rc.estimate(problem, rc.g1(problem), 5000).rel_error
    single = rc.train(problem, steps=70, seed=3, base="g1")
    assert rc.estimate(problem, single, 30_000, seed=3).log_value != neural["log_value"]


def test_ctrl_c_in_a_solve_leaves_its_row_to_be_resumed(command, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    arguments = *TINY, *BARE, "methods=[solve]", "out=run"
    with monkeypatch.context() as patch:
        patch.setattr(
            "rarecontrol.solving.estimators.weighted.Weighted.with_step_error", interrupted
        )
        assert command(*arguments)[0] == 130
    assert command(*arguments)[0] == 0 and results("run")["rows"][0]["reliable"]


def test_a_budget_that_ends_before_any_path_is_recorded_as_a_failure(command, monkeypatch):
    monkeypatch.setattr("rarecontrol.support.budget._LEAST_GRACE", 0)
    command(*TINY, "methods=[solve]", "solve.seconds=1e-9", "out=run")
    assert not results("run")["rows"] and "budget ended" in str(results("run")["failures"])


def test_the_wheel_holds_every_module_and_config_and_runs_elsewhere(tmp_path):
    source = tmp_path / "source"
    for name in ("rarecontrol", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    wanted = {str(f.relative_to(source)) for f in (source / "rarecontrol").rglob("*.py")}
    wanted |= {f"rarecontrol/{f.relative_to(source)}" for f in (source / "conf").rglob("*.yaml")}
    build = f"from setuptools.build_meta import build_wheel; build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wanted <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    process = spawn(tmp_path / "site", *TINY, *BARE, "methods=[g1]")
    assert "g1" in process.communicate()[0] and process.returncode == 0


def test_a_run_saves_its_ensemble_and_a_finished_one_can_gain_slopes_and_curves(command):
    Path("model.py").write_text(
        "import torch, rarecontrol as rc\n"
        "def build(level, heat):\n"
        "    sde = rc.SDE(lambda t, x: 0 * x, 1.0, torch.zeros(3), heat)\n"
        "    return rc.TailProbability(sde, lambda x: x[..., 2] - level, 1.0, 0.1)\n"
    )
    Path("own.yaml").write_text("file: model.py\nlevel: 0.6\nheat: 0.04\n")
    arguments = ["problem=own.yaml", "methods=[g1]", "paths=1e4", "coordinates=[2,0]", *BARE[:3]]
    assert command(*arguments, "out=run")[0] == 0
    with np.load("run/samples/ensemble_eps0.04.npz") as saved:
        assert saved["states"].shape == (11, 1000, 3) and (saved["states"][-1, :, 2] >= 0.6).all()
    before = results("run")
    code, text = command(*arguments, "out=run", "sensitivity=[level,heat,eps]", "curves=[level]")
    after, hazard = results("run"), norm.pdf(3) / norm.sf(3)
    assert code == 0 and "the slope of log A in level is" in text
    assert after["rows"] == before["rows"] and after["ensembles"] == before["ensembles"]
    for entry, exact in zip(
        after["slopes"], (-hazard / 0.2, *[1.5 * hazard / 0.04] * 2), strict=True
    ):
        assert abs(entry["slope"] - exact) < 4 * entry["stderr"]
    (curve,) = after["curves"]
    assert abs(curve["log_values"][-1] - norm.logsf(3)) < 4 * curve["log_stderr"][-1]
    assert all(Path(f"run/figures/{n}_eps0.04.png").exists() for n in ("ensemble", "curve_level"))
    for bad, words in (("sensitivity=[levl]", "'level'"), ("coordinates=[3]", "no coordinate 3")):
        code, text = command(*arguments, bad, "out=other")
        assert code != 0 and words in text and not Path("other").exists()


def test_quantiles_and_roots_are_added_to_a_run_and_shown_in_its_report(command, tmp_path):
    (tmp_path / "walk.yaml").write_text("file: walk.py\nlevel: 2.0\n")
    (tmp_path / "walk.py").write_text(
        "import rarecontrol as rc\n"
        "def build(level):\n"
        "    sde = rc.SDE(lambda t, x: 0 * x, 1.0, [0.0])\n"
        "    return rc.TailProbability(sde, lambda x: x[..., 0] - level, 1.0)\n"
    )
    run = [
        "problem=walk.yaml",
        "methods=[naive]",
        "paths=1000",
        "ensemble=0",
        "solve.rtol=0.02",
        "out=run",
    ]
    assert command(*run)[0] == 0
    code, text = command(*run, "quantiles=[1e-6]", "invert.key=level", "invert.target=1e-6")
    (level,), (root,) = (results("run")[kind] for kind in ("quantiles", "inversions"))
    assert code == 0 and "the quantile at 1e-06" in text and "where level is" in text
    assert level["reliable"] and abs(level["value"] + 2 - norm.isf(1e-6)) < 4 * level["stderr"]
    assert root["reliable"] and abs(root["value"] - norm.isf(1e-6)) < 4 * root["stderr"]
    assert "nothing is redone" in command(*run, "invert.key=level", "invert.target=1e-6")[1]
    assert "nothing is redone" in command(*run, "quantiles=[1e-6]")[1]
    assert command("report", "run")[0] == 0
    page = Path("run/report/report.html").read_text()
    assert 'alt="walk: quantile_1e-06' in page and 'alt="walk: inversion_level' in page
    for bad, words in (("quantiles=[2]", "probability"), ("invert.key=level", "invert.target")):
        code, text = command(*run[:-1], bad, "out=other")
        assert code != 0 and words in text


def test_the_manuals_own_parts_run_from_a_folder_of_the_users(command, tmp_path, monkeypatch):
    page = (ROOT / "docs/own_parts.md").read_text()
    code, _, recipe, shell = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (tmp_path / "conf/network").mkdir(parents=True)
    (tmp_path / "conf/network/wide.yaml").write_text(recipe)
    (tmp_path / "mine.py").write_text(code)
    monkeypatch.setattr(sys, "path", list(sys.path))
    sweep, report = (shlex.split(line)[1:] for line in shell.replace("\\\n", "").splitlines())
    objectives, run_job = [], cli.run_job
    monkeypatch.setattr(cli, "run_job", lambda config: objectives.append(run_job(config)))
    assert command(*sweep, "figures=false", "adversary=false")[0] == command(*report)[0] == 0

    for job, loss in enumerate(("spread", "hjb")):
        saved = results(f"runs/mine/{job}")
        row, curve = saved["rows"][-1], saved["learning_curves"]["neural"]
        assert row["reliable"] and objectives[job] == row["rel_error"]
        assert abs(row["log_value"] - row["exact_log_value"]) < 4 * row["log_stderr"]
        assert row["control_error"] < 0.1 * curve["neural"][0]["control_error"]
        assert len(curve["neural"]) > 10 and curve["baselines"].keys() == {"g1", "g2"}
        assert "the default network the covariance" in row["notes"][0]
        assert Path(f"runs/mine/{job}/tensorboard/loss={loss}/training_neural/neural").is_dir()
    assert "spread" in Path("runs/mine/report/report.md").read_text()
    assert Path("runs/mine/report/learning_ou_linear_eps1.png").exists()

    # A row that was lost is made again from the saved network, and other parts are refused.
    Path("runs/mine/0/results.json").write_text(
        json.dumps(results("runs/mine/0") | {"status": "unfinished", "rows": []})
    )
    assert command(*sweep, "figures=false", "adversary=false")[0] == 0
    assert objectives[2:] == objectives[:2]
    code, text = command(*sweep, "adversary=false", "schedule=linear")
    assert code != 0 and "other settings (schedule)" in text


def test_one_command_searches_rates_at_equal_work_reports_and_resumes(command, monkeypatch):
    sweep = [
        "experiment=comparison",
        "problem=ou_linear",
        "eps=1",
        "problem.T=0.5",
        "problem.dt=0.05",
    ]
    sweep += ["loss=hjb", "train.base=none", "seed=0", "train.work=0.8", "rates=[1e-7,0.01]"]
    sweep += ["paths=2000", "sva.paths=0", "exact.seconds=0", "out=runs/all"]
    assert command(*sweep)[0] == 0
    saved = results("runs/all/0")
    curve, tried = saved["learning_curves"]["neural"], saved["rate_searches"]["neural"]
    assert curve["learning_rate"] == 0.01 and tried["0.01"][0] < tried["1e-07"][0]
    assert 0.8 <= curve["neural"][-1]["work"] < 0.82
    report = Path("runs/all/report/report.md")
    table = report.read_text()
    report.unlink()
    monkeypatch.setattr("rarecontrol.training.course.Course.__init__", None)
    assert command(*sweep)[0] == 0 and report.read_text() == table


def test_a_growth_rate_runs_from_a_file_and_has_its_pictures_in_the_report(command):
    Path("model.py").write_text(
        "import rarecontrol as rc\n\n"
        "def build(q):\n"
        "    sde = rc.SDE(lambda t, x: -x, 1.0, [0.0])\n"
        "    return rc.GrowthRate(sde, lambda t, x: q * x[..., 0] ** 2)\n"
    )
    Path("square.yaml").write_text("file: model.py\nq: 0.18\n")
    asked = "methods=[g2,solve]", "curves=[tilt]", "paths=2e4", "sva.paths=100"
    code, text = command("problem=square.yaml", *asked, "out=run")
    assert code == 0, text
    for row in results("run")["rows"]:
        assert row["reliable"] and abs(row["Z"] - 0.1) < 4 * row["log_stderr"]
        assert row["exact_log_value"] == pytest.approx(0.1)
    assert min(results("run")["curves"][0]["rate_function"]) == 0
    assert command("report", "run")[0] == 0
    page = Path("run/report/report.html").read_text()
    assert "<h2>Growth rates" in page and "<h2>Rate functions" in page
