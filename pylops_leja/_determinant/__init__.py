"""Plan the work, iterate to the tolerance, and assemble the `Estimate`."""
