"""Dense factors on the coordinator, for small systems and for rows of very uneven length."""
