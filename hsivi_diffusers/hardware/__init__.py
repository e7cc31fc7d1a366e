"""What the device can do: its precision, its memory and its batch; and the processes of a run, with their clock.

Precision and batch follow rules that read no clock. Timing the alternatives at the start of each run would let two
runs with one seed end in different weights.
"""
