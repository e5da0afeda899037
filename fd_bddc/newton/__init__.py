"""The semismooth Newton method. Of a problem it knows only the `Statement`."""
