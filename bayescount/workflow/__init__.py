"""Work across fits: exploring, comparing and simulating."""
