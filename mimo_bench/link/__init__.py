"""The one transmitter and receiver: from a seed to a `Problem`, and from an answer to its score."""
