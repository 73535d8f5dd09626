"""Models over a range of penalties, and their scores on held-out rows."""
