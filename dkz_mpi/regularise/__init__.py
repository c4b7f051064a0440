"""What is built on plain solves: l1, the Huber loss, and choosing a weight from the data."""
