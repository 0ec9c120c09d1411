"""Reading users' files: text in any encoding, tables, and binary files whose headers cannot be trusted."""
