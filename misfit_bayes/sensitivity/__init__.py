"""How the answer moves when the imputation model changes."""
