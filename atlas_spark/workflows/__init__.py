"""One module for each command. Each takes the settings and a progress, and returns an `Outcome`."""
