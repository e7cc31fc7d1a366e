"""Reading users' images and arrays, a batch at a time."""
