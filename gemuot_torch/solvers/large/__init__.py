"""Solves a streamed problem through smaller ones."""
