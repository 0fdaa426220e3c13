"""Models of the curves alone, on which both estimators and the association test rest."""
