"""The periods of a day as one problem: they share no congestion, and only demand ties them together."""
