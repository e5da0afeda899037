"""From a Firedrake form to subdomains, their interface and their element matrices."""
