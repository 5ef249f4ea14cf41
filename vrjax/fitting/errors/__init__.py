"""The errors of a minimum: profile intervals and toys, and what widens those of maps."""
