from dataclasses import replace

import numpy as np
import pytest
import torch
from examples import paper_spec
from scipy.linalg import expm
from torch.testing import assert_close

from cgkn.models.build import build_model, on_ring
from cgkn.models.integrators import roll_out
from cgkn.models.parts.networks import Network, unpack
from cgkn.models.steps import Gaussian, to_dense

SYSTEMS = ["psbse", "lorenz96", "enso"]


@pytest.mark.parametrize(
    ("system", "counts"),
    [
        ("psbse", [8778, 8770, 5785]),
        ("lorenz96", [8646, 8642, 5757]),
        ("enso", [12970, 12963, 10554]),
    ],
)
def test_parameter_counts_are_the_papers(system, counts):
    model = build_model(paper_spec(system))
    parts = (model.encoder, model.decoder, model.eta)
    assert [sum(p.numel() for p in part.parameters()) for part in parts] == counts


def assert_same_with_gradients(ours, plain, x, network):
    results = []
    for out in (ours, plain):
        dx, dweights = torch.autograd.grad(out.sin().sum(), [x, network.weights])
        results.append([out, dx, *unpack(dweights, network.shapes)])
    for found, expected in zip(*results, strict=True):
        assert (found - expected).norm() <= 1e-4 * expected.norm()


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("kind", ["cgkn", "koopnet", "dnn"])
@pytest.mark.parametrize("tape_bytes", [0, 2**30])
def test_compiled_networks_equal_plain_pytorch(system, kind, tape_bytes, monkeypatch):
    monkeypatch.setattr("cgkn.models.parts.compiled.LARGEST_TAPE_BYTES", tape_bytes)
    torch.manual_seed(0)
    changes = {"activation": "silu", "linear_start": True} if system == "enso" else {}
    model = build_model(paper_spec(system, kind, **changes))
    for network in (part for part in model.modules() if isinstance(part, Network)):
        for weight in network.parameters():
            weight.data += 0.05 * torch.randn_like(weight)
        if network.bounded:
            network.bounds.copy_(torch.tensor([[-1.0], [0.5]]))
        x = torch.randn(7, 9, 140 if system == "lorenz96" else 14, requires_grad=True)
        assert_same_with_gradients(network(x), network.plain(x), x, network)
        both = (network.coefficients(x), network.plain_coefficients(x))
        assert_same_with_gradients(
            *(torch.cat([f, g.flatten(-2)], -1) for f, g in both), x, network
        )
        if not network.factors.numel():
            assert_close(
                network.linearised(x[0])[1], network.plain_jacobian(x[0]), rtol=1e-3, atol=1e-5
            )


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("kind", ["cgkn", "koopnet", "cgreg"])
def test_the_filter_and_the_forecast_use_the_same_dynamics(system, kind):
    torch.manual_seed(0)
    limited = system == "enso" and kind != "cgreg"
    model = build_model(paper_spec(system, kind, linear_start=limited))
    if limited:
        model.limit_networks(torch.full((4,), -0.5), torch.full((4,), 0.5))
        model.drift_path.slope[:, :4].normal_()
    for weight in model.parameters():
        weight.data += 0.05 * torch.randn_like(weight)
    m, n = model.observed, model.latent
    z = torch.randn(5, m + n, dtype=model.dtype)
    f1, g1, f2, g2 = model.coefficients(z[:, :m])
    G = torch.cat([to_dense(g1, n), to_dense(g2, n)], 1)
    expected = torch.cat([f1, f2], 1) + (G @ z[:, m:, None])[..., 0]
    assert_close(model.drift()(z), expected, rtol=1e-4, atol=1e-4)
    assert (g2.std(0).max() < 1e-6) == (kind == "koopnet")


@pytest.mark.parametrize("kind", ["cgkn", "koopnet", "dnn"])
def test_a_ring_model_is_homogeneous_and_local_at_any_size(kind):
    small = build_model(paper_spec("lorenz96", kind))
    large = on_ring(small, tuple(f"o{i}" for i in range(60)), tuple(f"h{i}" for i in range(60)))

    def step(model, u):
        z = model.encode(u.reshape(1, -1))
        return model.decode(z + model.drift()(z)).reshape(2, -1)

    u = torch.randn(2, 20, generator=torch.Generator().manual_seed(0))
    assert_close(step(large, u.repeat(1, 3)), step(small, u).repeat(1, 3))
    assert_close(step(small, u.roll(3, 1)), step(small, u).roll(3, 1))
    nudged = u + 5 * (torch.arange(20) == 10)
    changed = (step(small, nudged) != step(small, u)).any(0).nonzero()
    assert 6 <= changed.min() < changed.max() <= 14


def test_the_ring_stencil_is_the_five_nearest_sites():
    spec = paper_spec("lorenz96")
    stencils = {spec.names[row[2]]: [spec.names[i] for i in row] for row in spec.layout.stencils()}
    assert stencils["x_1"] == ["x_39", "x_40", "x_1", "x_2", "x_3"]
    assert [spec.hidden[i] for i in spec.layout.hidden_block()[0]] == ["x_40", "x_2"]


def every_fourth(kind="cgkn"):
    names = [f"x_{i}" for i in range(1, 41)]
    hidden = tuple(name for name in names if name not in names[::4])
    return replace(paper_spec("lorenz96", kind), observed=tuple(names[::4]), hidden=hidden)


def test_with_every_fourth_site_observed_a_site_has_the_three_hidden_ones_after_it():
    spec = every_fourth()
    assert spec.first_site == ["x_1", "x_2", "x_3", "x_4"]
    stencils = {spec.names[row[2]]: [spec.names[i] for i in row] for row in spec.layout.stencils()}
    assert stencils["x_4"] == ["x_2", "x_3", "x_4", "x_5", "x_6"]
    block = [spec.hidden[i] for i in spec.layout.hidden_block()[0]]
    assert block == ["x_38", "x_39", "x_40", "x_2", "x_3", "x_4"]
    place = torch.tensor([(int(name[2:]) - 1) % 4 for name in spec.names])
    assert spec.layout.pool(place).tolist() == [[0, 1, 2, 3]] * 10
    assert spec.layout.spread(torch.arange(4)).equal(place)


@pytest.mark.parametrize("spec", [paper_spec("enso"), paper_spec("lorenz96"), every_fourth()])
def test_decoded_variance_is_the_dense_linearisation(spec):
    torch.manual_seed(0)
    model = build_model(spec)
    mean, root = torch.randn(model.latent), torch.randn(model.latent, model.latent).double()
    J = torch.autograd.functional.jacobian(model.decode_hidden, mean).double()
    variance = model.decoded_variance(Gaussian(mean[None], (root @ root.T)[None]))[0]
    assert_close(variance, (J @ root).square().sum(1), rtol=1e-4, atol=0)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_integrators_have_their_order(method, order):
    matrix, start = torch.tensor([[-0.3, 1.0], [-1.0, 0.1]]).double(), torch.ones(1, 2).double()
    exact = start.numpy() @ expm(matrix.numpy())
    ends = [
        roll_out(lambda z: z @ matrix, start, 0.5, 2, method, k)[:, -1].numpy() for k in (8, 16)
    ]
    coarse, fine = (np.abs(end - exact).max() for end in ends)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("method", ["euler", "midpoint", "rk4"])
@pytest.mark.parametrize("system", ["psbse", "lorenz96"])
def test_the_compiled_roll_out_equals_autograd(system, method):
    model = build_model(paper_spec(system))
    z = torch.randn(5, model.observed + model.latent, generator=torch.Generator().manual_seed(0))
    results = []
    for drift in (model.drift(), lambda z: sum(part.plain(z) for part in model.eta)):
        path = roll_out(
            drift, z.requires_grad_(), 0.2, 3, method, 2, z.detach()[:, None].expand(-1, 3, -1)
        )
        results.append([path, *torch.autograd.grad(path.sin().sum(), [z, *model.eta.parameters()])])
    for ours, plain in zip(*results, strict=True):
        assert (ours - plain).norm() <= 1e-4 * plain.norm()
