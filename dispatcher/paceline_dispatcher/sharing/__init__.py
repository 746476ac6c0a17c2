"""Several dispatchers that act as one, by telling each other what they do."""
