"""What a scheme holds: its members, and its glide paths."""
