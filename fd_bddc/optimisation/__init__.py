"""Control problems and their semismooth Newton method. This layer knows nothing of subdomains."""
