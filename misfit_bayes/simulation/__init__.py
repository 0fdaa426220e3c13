"""Data-generating designs and the study runner."""
