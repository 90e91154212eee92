"""What every other folder builds on: handoffs, the metric's interface, precision and checks."""
