"""The tests' subprocesses are brief, and would spend a quarter of their time searching torch's imports for garbage."""

import atexit
import gc

gc.disable()
atexit.register(gc.freeze)
