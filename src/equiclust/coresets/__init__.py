"""Small weighted summaries of the rows."""
