"""Costs between point sets: the metrics, and the forms that never store them."""
