"""What the rows of a table of turns mean. ``networks.turns`` finds the table."""
