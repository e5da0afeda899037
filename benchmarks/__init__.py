"""Times fd_bddc beside what a user would run instead. See docs/performance.md."""
