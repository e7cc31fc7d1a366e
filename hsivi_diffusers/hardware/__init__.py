"""What the device can do, and how the processes of a run agree."""
