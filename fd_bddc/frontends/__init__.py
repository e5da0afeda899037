"""The classes by which users state problems. They stand above Newton, which some methods run."""
