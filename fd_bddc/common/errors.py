"""The errors by which one layer tells another what to do next."""


class Unsupported(ValueError):
    """`fd_bddc.BDDC` cannot take a form, which another solver may."""
