"""Files: scenarios, tables and results."""
