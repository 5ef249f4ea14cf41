"""What a plane looks like."""
