"""Recovery of the signal itself, by maximising its likelihood over all shifts and dilations."""
