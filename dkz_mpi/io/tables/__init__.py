"""Tables in any format: find the rows and columns, parse them, and refuse what is doubtful."""
