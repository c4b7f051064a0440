"""Which method runs when: the ladder, and what decides its steps."""
