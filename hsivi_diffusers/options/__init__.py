"""The options of the commands, each declared once. Nothing here needs torch."""
