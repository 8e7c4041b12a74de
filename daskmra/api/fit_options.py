"""The options of the in-memory fit."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from daskmra.dilations import Dilations
from daskmra.errors import DaskmraError, check_choice, check_number
from daskmra.inversion.adaptive import MAX_SAMPLES

Method = Literal["adaptive", "paper"]

MIN_SAMPLES = 16


@dataclass(frozen=True)
class FitOptions:
    """The options of `unbias`, checked on creation so that no pass is spent on a mistake."""

    method: Method
    eta: float | None
    noise_std: float | None
    smoothing: float | None
    positive_transform: bool
    wavelet_features: bool
    dilations: Dilations

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("adaptive", "paper"))
        if (self.method == "paper" or self.wavelet_features) and not self.dilations.is_uniform:
            raise DaskmraError(
                "The paper's method and its wavelet features hold for uniform dilations only; got "
                f"{self.dilations.name}. Use the adaptive method, without wavelet_features."
            )
        limits = {"eta": self.dilations.eta_limit, "noise_std": math.inf, "smoothing": math.inf}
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
        plain = {name: value for name, value in vars(self).items() if name != "dilations"}
        law = self.dilations
        return plain | {"distribution": law.name, "normalization": law.normalization}
