"""The studies of the paper that introduced the method."""
