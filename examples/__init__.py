"""Runnable examples: `python -m examples.NAME --help`. See docs/examples.md."""
