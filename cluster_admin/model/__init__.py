"""What a survey of a cluster found, as plain values."""
