import os
import signal
import threading

import scipy.linalg  # noqa: F401  (loads the BLAS libraries that are limited below)
from threadpoolctl import threadpool_limits

# Tests run side by side on small matrices, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")

# A run started in the background inherits an ignored SIGINT, and some tests send one.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)
