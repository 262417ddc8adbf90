"""What the stages found, as the tables and the words of a result."""
