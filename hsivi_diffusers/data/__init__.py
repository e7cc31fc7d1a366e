"""One reader of users' data sets and conditions, which says what it read."""
