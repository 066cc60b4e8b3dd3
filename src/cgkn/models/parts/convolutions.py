"""A small convolutional network takes some fields from one row to the next.

Arrays are (batch, height, width, channels). Weights are matrices, so that SOAP can rotate them.
"""

from typing import NamedTuple, cast

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn.functional import conv2d, grid_sample, hardswish, pad

from cgkn.models.parts.grid import Grid
from cgkn.recipe import Architecture

_FIRST_WIDTH, _BLOCK_WIDTH, _CUBIC_REACH = 5, 3, 2


class Patch(NamedTuple):
    """A patch has some `places` along each axis. Where it has none, it takes the whole axis."""

    places: tuple[Tensor | None, Tensor | None] = (None, None)

    def cut(self, array: Tensor) -> Tensor:
        for axis, own in enumerate(self.places):
            array = array if own is None else array.index_select(1 + axis, own.to(array.device))
        return array


WHOLE_GRID = Patch()


def _wrapped(array: Tensor, down: int, across: int) -> Tensor:
    """Lengthen each end of the two axes by so many cells from its other end."""
    return pad(array, (0, 0, across, across, down, down), "circular") if down or across else array


class Convolution(nn.Module):
    """It wraps round the periodic axes, and sees zeros beyond the others."""

    def __init__(self, grid: Grid, before: int, after: int, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.grid = grid
        self.widths = [width if size >= width else 1 for size in grid.shape]
        self.dilations = [max(1, min(dilation, size // width)) for size in grid.shape]
        self.reaches = [w // 2 * d for w, d in zip(self.widths, self.dilations, strict=True)]
        self.stencil = nn.Linear(before * self.widths[0] * self.widths[1], after)

    def forward(self, array: Tensor, patch: Patch) -> Tensor:
        each_axis = zip(self.reaches, self.grid.periodic, patch.places, strict=True)
        wrapped = [reach * (wraps and places is None) for reach, wraps, places in each_axis]
        zeros = [reach - own for reach, own in zip(self.reaches, wrapped, strict=True)]
        array = _wrapped(array, *wrapped)
        weights = self.stencil.weight.unflatten(1, (*self.widths, -1)).permute(0, 3, 1, 2)
        own = weights, self.stencil.bias, 1, zeros, self.dilations
        return conv2d(array.permute(0, 3, 1, 2), *own).permute(0, 2, 3, 1)


class FarField(nn.Module):
    """It gives the gradients of the fields, smoothed by Gaussians of some `widths` in cells.

    A flow's velocity depends on vorticity far away, and is nearly a sum of such gradients.
    """

    transfer: Tensor

    def __init__(self, grid: Grid, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.shape = grid.shape
        self.padded = [
            size if wraps or size == 1 else next_fast_len(size + min(size, 2 * max(widths)), True)
            for size, wraps in zip(*grid, strict=True)
        ]
        frequencies = np.fft.fftfreq(self.padded[0]), np.fft.rfftfreq(self.padded[1])
        k = 2 * np.pi * np.array(np.meshgrid(*frequencies, indexing="ij"))
        squares = (k**2).sum(0)
        # Smoothing takes off ever more of a field, which the square of the width makes up for.
        transfer = [
            width**2 * k[axis] * np.exp(-squares * width**2 / 2) / 2
            for width in widths
            for axis in grid.axes
        ]
        # Rounding drops the tiny values, with which some processors compute slowly.
        self.register_buffer(
            "transfer", torch.tensor(np.round(transfer, 8)).float(), persistent=False
        )

    def forward(self, fields: Tensor, mixing: Tensor | None = None) -> Tensor:
        """With `mixing` (sums, gradients), give only those sums, which takes fewer transforms."""
        spectra = 1j * torch.fft.rfft2(fields.permute(0, 3, 1, 2), self.padded)
        if mixing is None:
            spectra = (spectra[:, :, None] * self.transfer).flatten(1, 2)
        else:
            by_field = mixing.unflatten(1, (-1, len(self.transfer)))
            spectra = (spectra[:, None] * torch.tensordot(by_field, self.transfer, 1)).sum(2)
        gradients = torch.fft.irfft2(spectra, self.padded)
        return gradients[..., : self.shape[0], : self.shape[1]].permute(0, 2, 3, 1)


def upstream(grid: Grid, fields: Tensor, displacement: Tensor, patch: Patch) -> Tensor:
    """Interpolate whole `fields` at the cells of a `patch`, less their `displacement` (..., axes).

    This is a semi-Lagrangian step: it carries a field over many cells at no further cost.
    """
    fields, positions = _wrapped(fields, *(_CUBIC_REACH * wraps for wraps in grid.periodic)), []
    for axis, (size, wraps) in enumerate(zip(*grid, strict=True)):
        own = patch.places[axis]
        places = (torch.arange(size) if own is None else own).to(fields)
        places = (places if axis else places[:, None]).expand(displacement.shape[:-1])
        if size > 1:
            places = places - displacement[..., grid.axes.index(axis)]
        if wraps:
            places = places % size + _CUBIC_REACH
        positions.append((2 * places + 1) / fields.shape[1 + axis] - 1)
    sampled = fields.permute(0, 3, 1, 2), torch.stack(positions[::-1], -1)
    return grid_sample(*sampled, "bicubic", "border", align_corners=False).permute(0, 2, 3, 1)


class ProductBlock(nn.Module):
    """It makes features a of a cell's neighbours and b of the cell itself, and adds a mixture of
    a b and hardswish(a). The products stand for advection and reaction."""

    def __init__(self, grid: Grid, channels: int, dilation: int) -> None:
        super().__init__()
        self.of_neighbours = Convolution(grid, channels, channels, _BLOCK_WIDTH, dilation)
        self.of_cell = nn.Linear(channels, channels)
        self.mixing = nn.Linear(2 * channels, channels, bias=False)

    def forward(self, array: Tensor, patch: Patch) -> Tensor:
        cells = array.flatten(0, -2)
        a, b = self.of_neighbours(array, patch).flatten(0, -2), self.of_cell(cells)
        of_products, of_units = self.mixing.weight.T.chunk(2)
        return cells.addmm(b.mul_(a), of_products).addmm_(hardswish(a), of_units).view_as(array)


class LocalNetwork(nn.Module):
    """It follows one rule at every cell of the `sea` (1, height, width, fields).

    Each cell's learned `constants` are an input too, and stand for a forcing or a depth.
    """

    sea: Tensor

    def __init__(
        self,
        grid: Grid,
        sea: Tensor,
        inputs: int,
        architecture: Architecture,
        displacement_cells: float,
    ) -> None:
        super().__init__()
        fields, channels = sea.shape[-1], architecture.channels
        self.register_buffer("sea", sea.float(), persistent=False)
        self.has_land = not sea.all()
        self.constants = nn.Parameter(torch.zeros(sea.shape))
        self.near = Convolution(grid, fields, channels, _FIRST_WIDTH)
        self.fixed = Convolution(grid, 2 * fields, channels, _FIRST_WIDTH)
        self.far_field = FarField(grid, architecture.smoothing)
        self.far = nn.Linear(fields * len(self.far_field.transfer), channels, bias=False)
        self.first_guess = nn.Linear(self.far.in_features, len(grid.axes), bias=False)
        self.forcing = nn.Parameter(torch.zeros(inputs, channels))
        self.blocks = nn.ModuleList(ProductBlock(grid, channels, d) for d in architecture.dilations)
        self.last = nn.Linear(channels, fields, bias=False)
        self.grid, self.displacement_cells = grid, displacement_cells
        self.displacement = nn.Linear(channels, len(grid.axes), bias=False)
        self.arrived = Convolution(grid, fields, channels, _FIRST_WIDTH)
        for layer in (self.first_guess, self.displacement, self.last):
            nn.init.zeros_(layer.weight)

    @property
    def reach(self) -> int:
        """A patch's cells this near to its edge lack some of their neighbours."""
        inner = [part for part in self.blocks.modules() if isinstance(part, Convolution)]
        return sum(max(part.reaches) for part in (self.near, self.arrived, *inner))

    def _far_field_midway(self, fields: Tensor) -> Tensor:
        """A velocity changes within a row, for causes far away. So take a half step first."""
        displacement = self.displacement_cells * self.far_field(fields, self.first_guess.weight)
        return cast(Tensor, self.far_field(upstream(self.grid, fields, displacement, WHOLE_GRID)))

    def forward(self, fields: Tensor, inputs: Tensor, patch: Patch = WHOLE_GRID) -> Tensor:
        """Give the `patch` of whole `fields` a row later, under `inputs` (batch, ·)."""
        sea, constants = patch.cut(self.sea), patch.cut(self.constants)
        features = self.near(patch.cut(fields), patch)
        features += self.far(patch.cut(self._far_field_midway(fields)))
        features += self.fixed(torch.cat([sea, constants * sea], -1), patch)
        if inputs.shape[1]:
            features += (inputs @ self.forcing)[:, None, None]
        any_sea = sea.amax(-1, keepdim=True)

        def through(block: nn.Module, features: Tensor) -> Tensor:
            return cast(Tensor, block(features * any_sea if self.has_land else features, patch))

        for block in self.blocks[:-1]:
            features = through(block, features)
        displacement = self.displacement_cells * self.displacement(features)
        carried = upstream(self.grid, fields, displacement, patch)
        features = through(self.blocks[-1], self.arrived(carried, patch).add_(features))
        return (carried + self.last(features) + constants) * sea
