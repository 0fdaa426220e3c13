"""From a PyMC model to machine code that nutpie can call. Every use of a library's private parts is in this folder."""
