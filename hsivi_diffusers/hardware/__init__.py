"""What the device can do: its precision, its memory, and the batch that keeps it busy.

These are rules that read no clock. Timing the alternatives at the start of each run would let two runs with one seed
end in different weights.
"""
