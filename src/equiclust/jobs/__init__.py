"""The work behind each command: a table and options in, an `Outcome` out. Private, and nothing here prints."""
