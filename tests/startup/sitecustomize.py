"""Each of the tests' subprocesses starts here. Most of its time would otherwise go on imports and their garbage."""

import atexit
import gc
import sys

sys.modules["transformers"] = sys.modules["torchvision"] = None  # As for a user without the extras.
gc.disable()
atexit.register(gc.freeze)
