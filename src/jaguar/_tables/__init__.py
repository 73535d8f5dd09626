"""Tables with categorical columns: their schema, their encoding, and their files."""
