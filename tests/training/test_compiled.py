"""Training's draws and the SVA evaluator under the compiled step, and a budget in counted work."""

from functools import partial

import pytest
import torch
from on_device import calls_of_a_draw, calls_of_the_evaluator

import rarecontrol as rc
from rarecontrol.native import inductor, library

pytestmark = pytest.mark.filterwarnings("error:Sampling without compilation")


@pytest.fixture(params=["stand-in"])
def graphs(request, monkeypatch):
    """The stand-in runs the graph that Inductor would be given, and saves its seconds."""
    monkeypatch.setattr(inductor, "_kernels", {})
    if request.param == "stand-in":

        def uncompiled(step, span, counts, *_):
            def kernel(*inputs):
                with torch._C.DisableTorchFunction():
                    return inductor.unrolled(step, span, counts)(*inputs)

            return kernel

        monkeypatch.setattr(inductor, "_compile", uncompiled)
    return inductor._kernels


@pytest.mark.parametrize(
    "graphs", ["stand-in", pytest.param("Inductor", marks=pytest.mark.study)], indirect=True
)
def test_one_compiled_step_follows_the_weights_and_the_noise_through_a_training(graphs):
    problem = rc.named_problem("double_well", eps=0.2, dt=0.1)
    # Our optimiser's eigenbases turn a rounding error into 1% within 20 steps. Adam has none.
    adam = partial(torch.optim.Adam, lr=0.01)
    options = {"steps": 20, "base": "none", "anneal": 3, "falls_back": False, "optimizer": adam}
    eager, compiled = (
        rc.train(problem, "cross_entropy", compile=c, **options) for c in (False, True)
    )
    assert len(graphs) == 3  # of forced paths, of guided ones and of validation
    x = torch.linspace(-1.5, 1.5, 7)[:, None]
    assert torch.allclose(compiled(0.3, x), eager(0.3, x), atol=1e-5)
    first, second = (rc.sva(problem, eager, paths=32, compile=c) for c in (False, True))
    assert len(graphs) == 5 and torch.allclose(first.q, second.q, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("count", [calls_of_a_draw, calls_of_the_evaluator])
def test_a_compiled_step_takes_a_tenth_of_the_calls_and_reads_nothing(count, graphs, monkeypatch):
    monkeypatch.setitem(library._built, "interpreter", "it is switched off")
    short, long = (rc.named_problem("ou_quartic", T=T, dt=0.02) for T in (1.0, 2.0))
    before, after = ([count(problem, c) for problem in (short, long)] for c in (False, True))
    assert 10 * (after[1][0] - after[0][0]) < before[1][0] - before[0][0]
    assert after[1][1] == after[0][1]


def test_a_budget_in_work_repeats_exactly_and_buys_fewer_updates_of_a_dearer_loss(tmp_path):
    problem = rc.named_problem("ou_linear", eps=1.0, T=0.5, dt=0.05)
    options = {"work": 0.1, "base": "none", "falls_back": False}
    logged = {
        loss: rc.train(problem, loss, log_dir=tmp_path / loss, **options)
        for loss in ("hjb", "relative_entropy")
    }
    cheap, dear = (control.learning_curve["neural"][-1] for control in logged.values())
    assert all(0.1 <= end["work"] < 0.12 for end in (cheap, dear)) and dear["step"] < cheap["step"]
    x = torch.linspace(-1, 1, 5)[:, None]
    assert torch.equal(rc.train(problem, **options)(0.2, x), logged["hjb"](0.2, x))
