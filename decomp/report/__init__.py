"""What people read: the log, tables and HTML."""
