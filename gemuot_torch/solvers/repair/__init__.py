"""Makes a plan meet its exact marginals, without which its value is no upper bound."""
