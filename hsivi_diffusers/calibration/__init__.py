"""What is measured of a teacher and its data before a run trains, and the recipe that follows."""
