"""From users' files and tables to plain arrays. `model/` and the formats in `io/` both read through it."""
