"""Studies of speed and of accuracy, whose results the manual quotes."""
