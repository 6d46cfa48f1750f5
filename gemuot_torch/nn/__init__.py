"""Losses and helpers for training loops."""
