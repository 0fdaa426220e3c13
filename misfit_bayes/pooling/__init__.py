"""Imputations, their complete-data analysis and Rubin's rules."""
