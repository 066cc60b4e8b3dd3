"""Any places are cut into overlapping tiles, each of which is small enough for dense algebra."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import scipy  # It loads scipy.spatial on first use, which most jobs never make.

from cgkn.models.parts.basis import Basis
from cgkn.models.parts.points import Points

# A tile owns up to so many cells, and with their halo it has so many. Few cells make one tile.
CORE, SIZE, LARGEST_SINGLE = 64, 160, 256
# Observations of this many cells a row are sparse, but tell the largest scales.
TYPICAL_COUNT = 8


def _cores(positions: np.ndarray, cells: np.ndarray) -> Iterator[np.ndarray]:
    """Halve some `cells` across their longest side, again and again."""
    count = -(-len(cells) // CORE)
    if count == 1:
        yield np.sort(cells)
        return
    own = positions[cells]
    order = own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")
    for part in np.split(cells[order], [len(cells) * (count // 2) // count]):
        yield from _cores(positions, part)


def _with_halo(core: np.ndarray, sea: np.ndarray, tree: "scipy.spatial.KDTree") -> np.ndarray:
    """Give the `core`, and then the cells nearest to it. The `tree` holds those of the `sea`."""
    distances, found = tree.query(tree.data[sea.searchsorted(core)], SIZE)
    nearest_first = sea[found.ravel()[distances.ravel().argsort(kind="stable")]]
    return np.array([*dict.fromkeys([*core.tolist(), *nearest_first.tolist()])][:SIZE])


@dataclass(frozen=True)
class TiledPoints(Points):
    """The cells have `positions` (dimensions, cells), in about their own spacing.

    `tiles` (tiles, size) lists each one's cells, with its core first. Every cell of the sea lies in
    the core of one, which `owners` numbers. Land has −1.
    """

    positions: np.ndarray
    owners: np.ndarray
    tiles: np.ndarray
    OF_ALL_CELLS: ClassVar[tuple[str, ...]] = ("damping", "tiles")

    @classmethod
    def of(cls, blank: Basis, positions: np.ndarray) -> Self:
        """Tile the cells of a basis without patterns, whose `positions` are (cells, ·)."""
        sea, owners = np.flatnonzero(~np.isnan(blank.centre)), np.full(len(positions), -1)
        cores = tiles = [sea]
        if len(sea) > LARGEST_SINGLE:
            cores, tree = [*_cores(positions, sea)], scipy.spatial.KDTree(positions[sea])
            tiles = [_with_halo(core, sea, tree) for core in cores]
        for number, core in enumerate(cores):
            owners[core] = number
        own = {"positions": positions.T, "owners": owners, "tiles": np.array(tiles)}
        return cls(**vars(blank), numbers=np.arange(len(positions)), **own)

    @property
    def typical_count(self) -> int:
        return min(TYPICAL_COUNT, self.sites // TYPICAL_COUNT)

    def core(self, tile: int) -> np.ndarray:
        return self.tiles[tile][self.owners[self.tiles[tile]] == tile]

    def distances(self, cells: np.ndarray) -> np.ndarray:
        """Give those (..., n, n) among each set of `cells` (..., n)."""
        own = self.positions[:, cells]
        return np.sqrt(((own[..., None] - own[..., None, :]) ** 2).sum(0))

    def modes(self, values: np.ndarray, least_share: float = 0.0) -> np.ndarray:
        """A gap takes the anomaly of the nearest cell with a value, so a forecast can start."""
        filled = np.array(super().modes(values), float)
        for variable in np.unique(self.variables):
            cells = np.flatnonzero(self.sea & (self.variables == variable))
            for row in filled:
                missing = np.isnan(row[cells])
                if missing.any() and not missing.all():
                    gaps, present = cells[missing], cells[~missing]
                    tree = scipy.spatial.KDTree(self.positions.T[present])
                    nearest = present[tree.query(self.positions.T[gaps])[1]]
                    row[gaps] = self.centre[gaps] + row[nearest] - self.centre[nearest]
        return filled

    def fits(self, hidden: int, cells: int) -> bool:
        if not (super().fits(hidden, cells) and self.tiles.ndim == self.positions.ndim == 2):
            return False
        if not (self.tiles.size and 0 <= self.tiles.min() <= self.tiles.max() < cells):
            return False
        owned = np.concatenate([*map(self.core, range(len(self.tiles)))])
        return np.array_equal(np.sort(owned), np.flatnonzero(self.sea))
