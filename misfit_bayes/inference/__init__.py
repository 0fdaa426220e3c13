"""From a standardised problem to checked draws."""
