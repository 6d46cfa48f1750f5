"""The one seam between an algorithm and the way a cost is stored."""
