"""The reader under every format: from a file to a table whose cells convert to ids and numbers."""
