"""A local network follows one rule everywhere, and sees only so far."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from cgkn.models.parts.convolutions import WHOLE_GRID, FarField, LocalNetwork, Patch, upstream
from cgkn.models.parts.grid import Grid
from cgkn.recipe import Architecture

TORUS, NO_INPUTS = Grid((40, 48), (True, True)), torch.zeros(1, 0)


def network_and_fields(grid):
    torch.manual_seed(0)
    network = LocalNetwork(grid, torch.ones(1, *grid.shape, 2), 0, Architecture(channels=4), 4)
    for layer in (network.last, network.first_guess, network.displacement):
        torch.nn.init.normal_(layer.weight, std=0.2)
    return network.requires_grad_(False), torch.randn(1, *grid.shape, 2)


def test_a_shifted_field_gets_the_shifted_forecast():
    network, fields = network_and_fields(TORUS)
    shifted = network(fields.roll((7, -3), (1, 2)), NO_INPUTS)
    expected = network(fields, NO_INPUTS).roll((7, -3), (1, 2))
    torch.testing.assert_close(shifted, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("periodic", [False, True])
def test_inside_a_patch_it_gives_what_it_gives_on_the_whole_grid(periodic):
    network, fields = network_and_fields(Grid((40, 48), (periodic, periodic)))
    patch = Patch((None, (torch.arange(30) + (35 if periodic else 9)) % 48))
    inside = np.s_[:, :, network.reach : -network.reach]
    whole = patch.cut(network(fields, NO_INPUTS))
    torch.testing.assert_close(network(fields, NO_INPUTS, patch)[inside], whole[inside])


def test_a_displacement_of_whole_cells_rolls_a_periodic_field():
    fields = network_and_fields(TORUS)[1]
    carried = upstream(TORUS, fields, torch.tensor([5.0, -11.0]).expand(1, 40, 48, 2), WHOLE_GRID)
    torch.testing.assert_close(carried, fields.roll((5, -11), (1, 2)), atol=1e-4, rtol=0)


def test_the_far_field_is_the_gradient_of_the_smoothed_field():
    fields = network_and_fields(TORUS)[1][..., :1]
    found = FarField(TORUS, (3,))(fields)[0].numpy()
    for axis, order in enumerate([(1, 0), (0, 1)]):
        gradient = gaussian_filter(fields[0, ..., 0].numpy(), 3, order, mode="wrap", truncate=6)
        np.testing.assert_allclose(found[..., axis], gradient * 3**2 / 2, atol=1e-4)
