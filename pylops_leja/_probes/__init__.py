"""Vectors z whose forms zᴴ A z add up to an unbiased estimate of tr A."""
