"""Simulate noisy, shifted and stretched recordings, and recover their power spectrum.

Run: python examples/quick_start.py
"""

import numpy as np

import daskmra

data = daskmra.simulate("f2", 16384, eta=0.2, noise_std=2.0, seed=0)
result = daskmra.estimate(data)

truth = data["true_power"]
error = np.linalg.norm(result["power"] - truth) / np.linalg.norm(truth)
uncorrected = np.linalg.norm(result["smoothed_power"] - truth) / np.linalg.norm(truth)
print(f"eta {float(result['eta']):.3f} (truth 0.2)")
print(f"noise_std {float(result['noise_std']):.3f} (truth 2)")
print(f"relative error {error:.3f}; without dilation unbiasing {uncorrected:.3f}")

daskmra.plot(result).savefig("quick_start.png")
