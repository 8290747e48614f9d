"""Trace estimators for any square operator, and the statistics of probes."""
