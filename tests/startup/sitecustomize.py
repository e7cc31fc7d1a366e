"""Each of the tests' subprocesses starts here. Most of its time would otherwise go on imports and their garbage."""

import atexit
import gc
import sys

sys.modules.update(dict.fromkeys(["peft", "torchvision", "transformers"]))  # None of them is needed, and all are slow.
gc.disable()
atexit.register(gc.freeze)
