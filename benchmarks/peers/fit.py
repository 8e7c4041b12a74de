"""What every method is asked for, in one form: a template, and each row's warp."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Fit:
    """`template[channel, t]` is found in each row at sample `warps[row, t]`."""

    template: np.ndarray
    warps: np.ndarray

    def to_json(self) -> dict[str, Any]:
        return {"template": self.template.tolist(), "warps": self.warps.round(4).tolist()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Fit":
        return cls(np.array(saved["template"]), np.array(saved["warps"]))

    def shifts_and_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Fit a line to each warp, weighted by the template's energy.

        The shift is that of the centre of energy. At any fixed sample it would depend on the scale
        and on where the method happened to put its template.
        """
        baseline = np.median(self.template, axis=1, keepdims=True)
        energy = np.sum((self.template - baseline) ** 2, axis=0)
        weights, time = energy / energy.sum(), np.arange(energy.size)
        from_centre = time - weights @ time
        moves = self.warps - time
        return moves @ weights, 1 + moves @ (weights * from_centre) / (weights @ from_centre**2)

    def aligned(self, rows: np.ndarray) -> np.ma.MaskedArray:
        """Undo the warps in `rows[row, channel, t]`, masking what falls outside a row.

        The nearest sample is taken, since interpolation would smooth some methods' noise only.
        """
        samples = np.rint(self.warps).astype(int)[:, None]
        inside = samples.clip(0, rows.shape[-1] - 1)
        outside = np.broadcast_to(samples != inside, rows.shape)
        return np.ma.masked_array(np.take_along_axis(rows, inside, axis=-1), outside)
