"""Plans as a `Solution` holds them: a list of entries, or Sinkhorn's potentials with their cost."""
