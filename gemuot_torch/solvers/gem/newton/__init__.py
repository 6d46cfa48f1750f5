"""Newton's method on the dual, compiled, which finishes what GEM began. docs/newton.md describes it."""
