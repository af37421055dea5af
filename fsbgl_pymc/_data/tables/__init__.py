"""Station tables: their text, their columns and their layouts."""
