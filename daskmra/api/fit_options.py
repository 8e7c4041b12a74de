"""The options of the in-memory fit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

from daskmra.dilations import Dilations, Distribution, Normalization
from daskmra.errors import DaskmraError, check_choice, check_number
from daskmra.inversion.adaptive import MAX_SAMPLES
from daskmra.results.labels import Where

Method = Literal["adaptive", "paper"]
Distributions = Distribution | Sequence[Distribution]
Normalizations = Normalization | Sequence[Normalization]

MIN_SAMPLES = 16


@dataclass(frozen=True)
class Laws:
    """The laws of dilation to fit.

    Attributes:
        labels: The names given, for each option that was a list and so becomes a dimension.
    """

    grid: list[list[Dilations]]
    labels: dict[str, list[str]]

    @classmethod
    def of(cls, distribution: Distributions, normalization: Normalizations) -> "Laws":
        given = {"distribution": distribution, "normalization": normalization}
        lists = {name: v for name, v in given.items() if isinstance(v, list | tuple)}
        shapes, norms = (lists.get(name, [value]) for name, value in given.items())
        if not (shapes and norms):
            raise DaskmraError("The list of laws to compare is empty. Give at least one.")
        grid = [[Dilations.to_fit(shape, norm) for norm in norms] for shape in shapes]
        names = {
            "distribution": [row[0].option_values["distribution"] for row in grid],
            "normalization": list(norms),
        }
        for option, values in names.items():
            if len(set(values)) < len(values):
                raise DaskmraError(f"{option} names one law twice: {values}. Give each once.")
        return cls(grid, {option: names[option] for option in lists})

    def __iter__(self) -> Iterator[Dilations]:
        return chain.from_iterable(self.grid)

    def at(self, where: Where) -> Dilations:
        return self.grid[where.get("distribution", 0)][where.get("normalization", 0)]

    def recorded(self) -> dict[str, Any]:
        return self.grid[0][0].option_values | self.labels


@dataclass(frozen=True)
class FitOptions:
    """The options of `unbias`, checked on creation so that no pass is spent on a mistake."""

    method: Method
    eta: float | None
    noise_std: float | None
    smoothing: float | None
    positive_transform: bool
    wavelet_features: bool
    laws: Laws

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("adaptive", "paper"))
        if self.method == "paper" and (self.laws.labels or not self.laws.at({}).is_uniform):
            raise DaskmraError(
                "The paper's method takes one law, and holds for uniform dilations only; got "
                "{distribution} and {normalization}. ".format(**self.laws.recorded())
                + "Use the adaptive method."
            )
        eta_limit = min(law.eta_limit for law in self.laws)
        limits = {"eta": eta_limit, "noise_std": math.inf, "smoothing": math.inf}
        for name, limit in limits.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_number(name, value, below=limit))

    def check_size(self, n_samples: int) -> None:
        if n_samples < MIN_SAMPLES:
            raise DaskmraError(
                f"Records of {n_samples} samples are too short: at least {MIN_SAMPLES} are needed. "
                "If the samples lie along another axis, name it with dim (--dim)."
            )
        if self.method == "adaptive" and n_samples > MAX_SAMPLES:
            raise DaskmraError(
                f"Records of {n_samples:,} samples are too long for the adaptive method, which "
                f"takes {MAX_SAMPLES:,}. Crop or decimate them, or use method='paper' "
                "(--method paper)."
            )

    def recorded(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "laws"}
        if self.method == "paper":
            # It learns no law, so "auto" stands for the paper's.
            law = self.laws.at({})
            return plain | {"distribution": law.name, "normalization": law.normalization}
        return plain | self.laws.recorded()
