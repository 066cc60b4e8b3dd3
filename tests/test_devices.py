"""The meta device has no data, but refuses to mix with the CPU just as a GPU does."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from examples import TOY, paper_spec, train_model
from threadpoolctl import threadpool_info, threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cgkn
from cgkn import devices
from cgkn.devices import control_group_headrooms, cpu_threads, resolve_device
from cgkn.filters import run
from cgkn.filters.assimilation import assimilate
from cgkn.models.build import build_model
from cgkn.models.steps import Gaussian
from cgkn.recipe import ROW_BY_ROW
from cgkn.training.descent import checkpoints, loop, placement, trainer
from cgkn.training.descent.loop import _optimisers
from cgkn.training.descent.losses import Objective
from cgkn.training.feasibility import check_da_loss
from cgkn.training.problem import Problem
from cgkn.training.runs import Examples

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
SHORT = {
    "horizon": 3,
    "da_window": 12,
    "da_warm_up": 2,
    "forecast_windows": 2,
    "filtered_windows": 2,
}


class OneDevice(TorchDispatchMode):
    """Some meta operations accept a CPU tensor that a GPU would refuse. This refuses them all."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim]
        assert len({t.device for t in tensors}) <= 1 or "index" in str(function), function
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("system", "kind", "changes"),
    [
        ("psbse", "cgkn", {"correlated_noise": True}),
        ("enso", "koopnet", {}),
        ("enso", "cgkn", {"linear_start": True, "memory": [1, 2], "modes": 3, **ROW_BY_ROW}),
        ("lorenz96", "cgkn", {"da_start": "encoded", "filter_bits": 32}),
        ("lorenz96", "dnn", {}),
    ],
)
def test_a_training_step_stays_on_the_device(system, kind, changes):
    model = build_model(paper_spec(system, kind, **SHORT, **changes)).to("meta")
    u = torch.empty(50, model.known + model.hidden, device="meta")
    examples = Examples(u, *np.ones((3, 50), bool), sparse="memory" in changes)
    with OneDevice():
        for part in Objective(model, model.recipe.losses, model.recipe.scoring, examples, [0])(0):
            sum(part().values()).backward()
        for optimiser, rate in _optimisers(
            model, model.recipe.changed(optimiser="soap").optimisation
        ):
            optimiser.step(rate)
        if not model.layout.ring:
            prior = model.prior(2)
            variance = model.decoded_variance(Gaussian(*prior))
            assert variance.is_meta
    trained = [p for name, p in model.named_parameters() if "residual" not in name]
    assert all(p.grad.is_meta for p in trained)


@pytest.mark.parametrize(
    ("scheme", "scan", "form"),
    [("discrete", True, "scan"), ("discrete", False, "compiled"), ("euler", True, "compiled")],
)
def test_on_a_gpu_only_the_scan_leaves_the_cpu(monkeypatch, scheme, scan, form):
    for name in ("scan", "compiled"):
        monkeypatch.setattr(run, f"{name}_filter", lambda *_, name=name: name)
    model = build_model(paper_spec("psbse")).to("meta")
    steps = model.steps(torch.empty(5, 1, device="meta"))
    assert run.run_filter(steps, model.prior(), scheme, scan=scan) == form


@pytest.mark.parametrize("fastest", ["cpu", "cpu:0", "cpu:0 with the filter on the CPU"])
def test_auto_times_each_device_says_which_it_took_and_changes_nothing(
    monkeypatch, series, fastest
):
    """The device cpu:0 stands in for a GPU."""
    settings = TOY | {"method": "paper", "pretrain_steps": 0, "residual_steps": 0}
    plain = cgkn.fit(series[:400], "a", **settings)
    now, placed, place = [0.0], [], trainer._place

    def clock():
        now[0] += 0.003 if placed[-1] == fastest else 0.006
        return now[0]

    monkeypatch.setattr("cgkn.training.fit.resolve_device", lambda _: torch.device("cpu:0"))
    monkeypatch.setattr(placement, "time", SimpleNamespace(perf_counter=clock))
    monkeypatch.setattr(trainer, "_place", lambda t, p: (placed.append(str(p)), place(t, p)))
    timed = cgkn.fit(series[:400], "a", **settings | {"device": "auto"})
    (note,) = timed.report.notes
    assert note.startswith(f"The stage training runs on {fastest}. ")
    assert f"1 ms on {fastest}" in note
    assert placed[-2:] == [fastest, "cpu"]
    assert timed.assimilate(series[400:450]).equals(plain.assimilate(series[400:450]))


def test_the_gpus_generator_is_seeded_resumed_and_put_back(monkeypatch, tmp_path):
    """A second generator on the CPU stands in for CUDA's."""
    gpu, drawn = torch.Generator().manual_seed(7), []
    for module in (devices, loop):
        monkeypatch.setattr(module, "generators", lambda _: [torch.default_generator, gpu])
    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    model, stored = build_model(paper_spec("psbse", "dnn")), checkpoints.Checkpoints(tmp_path / "c")
    stored.context = {"ended": {}}

    def draws(steps, saved=None):
        def loss(step):
            drawn.append(torch.rand(1, generator=gpu).item())
            return [lambda: {"term": torch.zeros(())}]

        drawn.clear()
        with devices.seeded("cpu", 1):
            descent = loop.Descent.of("training", model.recipe.changed(steps=steps), loss)
            loop.descend(model, descent, stored, saved)
        return [*drawn]

    whole = draws(4)
    assert whole == torch.rand(4, generator=torch.Generator().manual_seed(1)).tolist()
    assert draws(2) + draws(4, stored.read()) == whole
    assert gpu.initial_seed() == 7


def test_a_plain_tensor_of_a_users_model_moves_with_it_and_is_not_stored():
    class Damped(cgkn.DynamicalModel):
        def __init__(self, spec):
            super().__init__(spec)
            self.rates = torch.ones(3)

        def drift(self):
            return lambda z: -self.rates * z

    model = build_model(paper_spec("psbse"), model_class=Damped).to("meta")
    with OneDevice():
        assert model.drift()(torch.empty(2, 3, device="meta")).is_meta
    assert "rates" not in model.state_dict()


def test_the_thread_limit_holds_for_numpy_too_and_is_lifted():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = counts()
        with cpu_threads(1):
            assert counts() <= {torch.get_num_threads()} == {1}
        assert counts() == before


def test_a_missing_gpu_is_an_error_and_auto_says_what_it_did(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(cgkn.CGKNError, match="sees 0 GPUs"):
        resolve_device("cuda:1")
    with pytest.raises(cgkn.CGKNError, match="Unknown device"):
        resolve_device("gpu")
    assert resolve_device("auto").type == "cpu"
    assert "No GPU" in caplog.text


def test_a_gpu_without_kernels_is_found_before_training(monkeypatch, caplog):
    def no_kernels(*args, **options):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", no_kernels)
    with pytest.raises(cgkn.CGKNError, match=r"no kernel image.*another build"):
        resolve_device("cuda")
    assert resolve_device("auto").type == "cpu"
    assert "no kernel image" in caplog.text


def test_an_old_driver_is_not_called_a_missing_gpu(monkeypatch, caplog):
    def complain():
        warnings.warn("The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", complain)
    assert resolve_device("auto").type == "cpu"
    assert "driver on your system is too old" in caplog.text
    assert "No GPU" not in caplog.text


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
            "sys/fs/cgroup/slurm/job_7/memory.max": "1000\n",
            "sys/fs/cgroup/slurm/job_7/memory.current": "700\n",
            "sys/fs/cgroup/slurm/job_7/memory.stat": "active_file 100\ninactive_file 200\n",
        },
        {
            "proc/self/cgroup": "5:memory:/job_7/step_0\n4:cpu,cpuacct:/other\n0::/\n",
            "sys/fs/cgroup/memory/job_7/memory.limit_in_bytes": "1000\n",
            "sys/fs/cgroup/memory/job_7/memory.usage_in_bytes": "700\n",
            "sys/fs/cgroup/memory/job_7/memory.stat": "inactive_file 1\ntotal_inactive_file 300\n",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_the_memory_guard_finds_the_limit_of_a_parent_group(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert [*control_group_headrooms(tmp_path)] == [600]


def test_the_memory_guard_allows_for_the_scan():
    problem = Problem(paper_spec("lorenz96", da_window=6000), [np.ones((30_000, 40))])
    check_da_loss(problem, on_gpu=False)
    with pytest.raises(cgkn.CGKNError, match="would need about 10 GB"):
        check_da_loss(problem, on_gpu=True)


@needs_gpu
def test_a_model_fitted_on_a_gpu_gives_the_same_results_on_the_cpu(series, tmp_path):
    model = cgkn.fit(series, ["a", "b"], **TOY | {"device": "cuda"})
    model.save(tmp_path / "model")
    gappy = series.drop(series.index[50:55])
    for smooth in (False, True):
        results = (
            m.assimilate(gappy, smooth=smooth) for m in (model, cgkn.load(tmp_path / "model"))
        )
        np.testing.assert_allclose(*(result["c"] for result in results), rtol=1e-3)
    assert model.forecast(series, 5)["c_std"].min() > 0


@needs_gpu
def test_a_ring_model_trains_on_a_gpu():
    values = cgkn.simulate("lorenz96", 3000)["x"].values[:, [*range(0, 40, 2), *range(1, 40, 2)]]
    model = train_model(
        paper_spec("lorenz96", steps=3, residual_steps=2, **SHORT), [values], device="cuda"
    )
    on_gpu = assimilate(model, values[:100, :20]).mean
    np.testing.assert_allclose(on_gpu, assimilate(model.cpu(), values[:100, :20]).mean, atol=1e-2)
