"""What a solve asks of its arguments, their values, the memory and the ranks."""
