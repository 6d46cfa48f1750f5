"""A cost as the user gave it, with one class for each form."""
