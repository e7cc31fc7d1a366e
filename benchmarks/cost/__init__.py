"""Time, memory and network passes."""
