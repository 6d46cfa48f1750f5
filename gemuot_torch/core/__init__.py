"""What every other folder builds on: lists of pairs, options, statuses, and running under PyTorch's tools."""
