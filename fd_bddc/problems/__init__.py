"""States and checks a control problem, and hands it to Newton as a `Statement`."""
