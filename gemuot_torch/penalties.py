"""What `penalty=` takes: the price of a marginal that differs from its weights."""

from gemuot_torch.problem.penalties.public import KL, L2, TV, Between

__all__ = ["KL", "L2", "TV", "Between"]

# Stored pickles name these classes by this module.
KL.__module__ = L2.__module__ = TV.__module__ = Between.__module__ = __name__
