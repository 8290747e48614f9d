"""Benchmarks: comparisons with other libraries, calibration, and the asv suite."""
