"""The parts of `TransportMap`."""
