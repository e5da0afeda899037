"""What Newton's methods know of a problem: one interface, and the classes behind it."""
