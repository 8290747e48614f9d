"""Measure time to accuracy beside imate, CHOLMOD, SciPy and primate."""
