"""The gradient extrapolation methods: GEM-RUOT, GEM-UOT and GEM-OT."""
