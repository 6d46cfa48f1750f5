"""The simplex's steps for penalties that are curves, and for a given mass. See docs/simplex.md."""
