"""A plugin that pytest loads before NumPy and torch. On the tests' small arrays, their further
threads would only spin, on the cores that the other test workers need."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
