"""What is computed once from the values of A, and kept from one solve to the next."""
