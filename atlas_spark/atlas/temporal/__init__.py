"""Models of time, which extend the week factors past the last week of history."""
