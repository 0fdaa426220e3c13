"""Subjects whose eta bends, after sampling: given the quantities that it bends in, it is normal again."""

from typing import NamedTuple

import numpy as np
from scipy import special

from misfit_bayes.numerics.bends import bend
from misfit_bayes.numerics.samples import even_normals

_WIDENING = 1.6  # Of the candidates, so that they reach where an outcome may pull a subject.


def bent(rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """eta (..., 1), from its linear part and the quantities, and `coefficients` (..., quantity, function)."""
    return rows[..., :1] + bend(rows[..., 1:], coefficients).sum(axis=-1, keepdims=True)


class Split(NamedTuple):
    """The rows are `mean` + root u, for a standard normal u. `directions` (draw, subject, quantity, u) are those in
    which u moves the quantities, and `along` (..., row, quantity) is how far each row goes with them. `rest` (..., 1,
    u) is eta's root in all other directions."""

    mean: np.ndarray
    directions: np.ndarray
    along: np.ndarray
    rest: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, mean: np.ndarray, root: np.ndarray, coefficients: np.ndarray) -> "Split":
        directions = root[:, :, :0]
        for index in range(1, root.shape[2]):
            row = root[:, :, [index]] - root[:, :, [index]] @ directions.mT @ directions
            directions = np.concatenate(
                [directions, row / np.sqrt((row**2).sum(axis=3, keepdims=True) + 1e-12)], axis=2
            )
        along = root @ directions.mT
        return cls(mean, directions, along, root[:, :, :1] - along[:, :, :1] @ directions, coefficients)

    def eta(self, points: np.ndarray) -> np.ndarray:
        """Its mean (draw, subject, point, 1), at these coordinates (..., point, quantity) in the `directions`."""
        return bent(self.mean[:, :, None] + points @ self.along.mT, self.coefficients[:, :, None])

    def candidates(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spread points, shifted at random for each subject, and their log weights for a standard normal."""
        count = self.directions.shape[2]
        even = special.ndtr(even_normals(count, count=min(32 * 4 ** (count - 1), 512)))
        levels = (even + rng.random((*self.mean.shape[:2], 1, count))) % 1
        normals = special.ndtri(np.clip(levels, 1e-12, 1 - 1e-12))
        return _WIDENING * normals, (1 - _WIDENING**2) * (normals**2).sum(axis=3) / 2

    def joined(self, point: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """u: at this point (draw, subject, 1, quantity) in the `directions`, and as `normals` in the others."""
        return normals + ((point - normals[:, :, None] @ self.directions.mT) @ self.directions)[:, :, 0]
